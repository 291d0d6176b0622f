package check_test

import (
	"fmt"
	"io"
	"io/fs"
	"testing"

	"github.com/larder/larder/internal/check"
)

type recorder struct{ failed bool }

func (*recorder) Helper()                 {}
func (r *recorder) Fatalf(string, ...any) { r.failed = true }

func TestAssertionsFailOnlyWhenTheyShould(t *testing.T) {
	type hidden struct{ n int }
	both := fmt.Errorf("%w and %w", io.EOF, fs.ErrClosed)
	for name, c := range map[string]struct {
		assert func(check.T)
		fails  bool
	}{
		"no error":         {func(t check.T) { check.OK(t, nil) }, false},
		"an error":         {func(t check.T) { check.OK(t, io.EOF) }, true},
		"every target":     {func(t check.T) { check.Is(t, both, io.EOF, fs.ErrClosed) }, false},
		"one target less":  {func(t check.T) { check.Is(t, both, io.EOF, fs.ErrExist) }, true},
		"nil for a target": {func(t check.T) { check.Is(t, nil, io.EOF) }, true},
		"equal fields":     {func(t check.T) { check.Equal(t, "", hidden{1}, hidden{1}) }, false},
		"unequal fields":   {func(t check.T) { check.Equal(t, "", hidden{1}, hidden{2}) }, true},
	} {
		var r recorder
		c.assert(&r)
		if r.failed != c.fails {
			t.Errorf("%s: failed is %v", name, r.failed)
		}
	}
}
