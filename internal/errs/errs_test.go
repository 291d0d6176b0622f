package errs

import (
	"errors"
	"io"
	"io/fs"
	"strings"
	"testing"
)

func TestWrappedErrorsMatchTheirKindAndCause(t *testing.T) {
	err := Wrap("pkg", "get", "k", Because(NotFound, "reading: %w", io.EOF))
	for _, target := range []error{NotFound, fs.ErrNotExist, io.EOF} {
		if !errors.Is(err, target) {
			t.Errorf("%v does not match %v", err, target)
		}
	}
	if errors.Is(err, Invalid) || errors.Is(err, fs.ErrInvalid) {
		t.Errorf("%v matches another kind", err)
	}
	if err := Wrap("pkg", "get", "k", nil); err != nil {
		t.Errorf("Wrap(nil) = %v", err)
	}
}

func TestMessagesSayWhereAndWhy(t *testing.T) {
	long := strings.Repeat("x", maxSubject)
	for subject, want := range map[string]string{
		"":           `pkg: get: too large`,
		"a\x1b[2J\n": `pkg: get "a\x1b[2J\n": too large`,
		long + "y":   `pkg: get "` + long + `"...: too large`,
	} {
		if got := Wrap("pkg", "get", subject, TooLarge).Error(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
