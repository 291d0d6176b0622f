package derived

import (
	"context"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

type symbols struct {
	Package string
	Names   []string
}

func TestTypedValuesReadBackAndKeepApartByType(t *testing.T) {
	c := newCache(t, Limits{})
	typed, err := NewTyped[symbols](c)
	check.OK(t, err)
	opts, want := SaveOptions{Attrs: Attrs{"os": "linux"}, EvictBy: "os"}, symbols{"io", []string{"Copy", "EOF"}}
	_, err = typed.Set(background, "io", want, opts)
	check.OK(t, err)
	got, err := typed.Get(background, "io", opts.Attrs)
	check.OK(t, err)
	check.Equal(t, "value", got, want)
	check.Equal(t, "the caller's attributes", opts.Attrs, Attrs{"os": "linux"})

	text, err := NewTyped[string](c)
	check.OK(t, err)
	_, err = text.Get(background, "io", opts.Attrs)
	check.Is(t, err, ErrNotFound)
	wantMiss(t, c, "io", opts.Attrs)
	_, err = text.Get(background, "io", Attrs{typeAttr: typed.fingerprint})
	check.Is(t, err, ErrInvalid)

	loads := 0
	load := func(context.Context) (symbols, error) { loads++; return want, nil }
	for _, damage := range []bool{false, true, false} {
		if damage {
			rewrite(t, onlyBlob(t, c), flipMiddle)
		}
		got, err = typed.GetOrLoad(background, "io", opts, load)
		check.OK(t, err)
		check.Equal(t, "value", got, want)
	}
	check.Equal(t, "loads", loads, 1)

	put(t, c, "junk", "\xc1", SaveOptions{Attrs: Attrs{typeAttr: typed.fingerprint}})
	_, err = typed.Get(background, "junk", nil)
	check.Is(t, err, ErrCorrupt)
	wantNames(t, c, "io")
}

func TestTypedRefusesWhatItCannotKeep(t *testing.T) {
	c := newCache(t, Limits{})
	_, err := NewTyped[struct{ Callback func() }](c)
	check.Is(t, err, ErrInvalid)
	if !strings.Contains(err.Error(), "Callback") {
		t.Errorf("%q does not name the field", err)
	}
	loose, err := NewTyped[any](c)
	check.OK(t, err)
	_, err = loose.Set(background, "a", make(chan int), SaveOptions{})
	check.Is(t, err, ErrInvalid)
	wantNames(t, c)
}
