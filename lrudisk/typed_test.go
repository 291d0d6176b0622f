package lrudisk

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/vfs/faultfs"
)

func constant[V any](v V) func(context.Context) (V, error) {
	return func(context.Context) (V, error) { return v, nil }
}

func TestTypedRoundTrip(t *testing.T) {
	type tile struct{ x, y int }
	r := newRig(t, pairs())
	tiles := must(NewTyped[tile, []string](r.Cache, "tiles"))
	ok(t, tiles.Set(tile{1, 2}, []string{"road", "river"}))
	ok(t, tiles.Set(tile{2, 1}, []string{"sea"}))
	ok(t, tiles.Remove(tile{2, 1}))
	ok(t, r.Close())
	wantErr(t, errOf(tiles.GetOrLoad(t.Context(), tile{}, nil)), ErrClosed)

	tiles = must(NewTyped[tile, []string](r.reopen().Cache, "tiles"))
	equal(t, "value", must(tiles.Get(tile{1, 2})), []string{"road", "river"})
	wantErr(t, errOf(tiles.Get(tile{2, 1})), ErrNotFound)
}

func TestTypedViewsNeverMeet(t *testing.T) {
	r := newRig(t, pairs())
	ok(t, must(NewTyped[string, int64](r.Cache, "ab")).Set("c", 7))
	equal(t, "same view", must(must(NewTyped[string, int64](r.Cache, "ab")).Get("c")), 7)
	wantErr(t, errOf(must(NewTyped[string, int64](r.Cache, "a")).Get("bc")), ErrNotFound)
	wantErr(t, errOf(must(NewTyped[string, int64](r.Cache, "b")).Get("c")), ErrNotFound)
	wantErr(t, errOf(must(NewTyped[string, float64](r.Cache, "ab")).Get("c")), ErrNotFound)
}

func TestTypedRefusesWhatItCannotStore(t *testing.T) {
	r := newRig(t, pairs())
	_, err := NewTyped[string, struct{ Callback func() }](r.Cache, "v")
	if wantErr(t, err, ErrInvalid); !strings.Contains(err.Error(), "Callback") {
		t.Errorf("%q does not name the field", err)
	}
	wantErr(t, errOf(NewTyped[map[int]int, int](r.Cache, "v")), ErrInvalid)
	wantErr(t, errOf(NewTyped[int, int](nil, "v")), ErrInvalid)

	view := must(NewTyped[string, any](r.Cache, "v"))
	ok(t, view.Set("k", "old"))
	wantErr(t, view.Set("k", make(chan int)), ErrInvalid)
	wantErr(t, view.Set(strings.Repeat("k", 1<<20), 1), ErrTooLarge)
	equal(t, "value", must(view.Get("k")), "old")
}

func TestGetOrLoadHealsAndSurvives(t *testing.T) {
	r := newRig(t, pairs())
	view := must(NewTyped[int, string](r.Cache, "v"))
	failure := errors.New("offline")
	wantErr(t, errOf(view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { return "", failure })), failure)
	equal(t, "loaded", must(view.GetOrLoad(t.Context(), 1, constant("one"))), "one")
	equal(t, "cached", must(view.GetOrLoad(t.Context(), 1, constant("two"))), "one")
	equal(t, "hits and misses", []int64{r.Stats().Hits, r.Stats().Misses}, []int64{1, 2})

	r.write(must(view.entry(1))+".0", "ONE")
	equal(t, "healed", must(view.GetOrLoad(t.Context(), 1, constant("new"))), "new")
	equal(t, "kept", must(view.Get(1)), "new")

	r.fail(faultfs.Create, "*")
	equal(t, "unstored", must(view.GetOrLoad(t.Context(), 2, constant("two"))), "two")
	wantErr(t, errOf(view.Get(2)), ErrNotFound)
}

func TestGetOrLoadRunsOnceAndCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, pairs())
		release, loads := make(chan struct{}), 0
		load := func(context.Context) ([]byte, error) {
			loads++
			<-release
			return []byte("value"), nil
		}
		impatient, leave := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for _, ctx := range []context.Context{impatient, t.Context(), t.Context()} {
			wg.Go(func() {
				got, err := must(NewTyped[int, []byte](r.Cache, "v")).GetOrLoad(ctx, 1, load)
				if !errors.Is(err, ctx.Err()) || err == nil && string(got) != "value" {
					t.Errorf("got %q, %v", got, err)
				}
				clear(got)
			})
			synctest.Wait()
		}
		leave()
		synctest.Wait()
		close(release)
		wg.Wait()
		equal(t, "loads", loads, 1)
		equal(t, "entries", r.Len(), 1)
	})
}

func TestWriteDetachesALoad(t *testing.T) {
	for name, c := range map[string]struct {
		write func(*Typed[int, string]) error
		want  string
	}{
		"Set":       {func(v *Typed[int, string]) error { return v.Set(1, "set") }, "set"},
		"Remove":    {func(v *Typed[int, string]) error { return v.Remove(1) }, "fresh"},
		"RemoveAll": {func(v *Typed[int, string]) error { return v.cache.RemoveAll() }, "fresh"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, pairs())
			view, other := must(NewTyped[int, string](r.Cache, "v")), must(NewTyped[int, string](r.Cache, "v"))
			got := must(view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { return "stale", c.write(other) }))
			equal(t, "caller's value", got, "stale")
			equal(t, "next value", must(view.GetOrLoad(t.Context(), 1, constant("fresh"))), c.want)
		})
	}
}

func TestRemoveDetachesALoadThatIsBeingStored(t *testing.T) {
	r := newRig(t, pairs())
	view := must(NewTyped[int, string](r.Cache, "v"))
	stalled, resume := stall(r.fs, faultfs.Write, must(view.entry(1))+".0.tmp")
	done := make(chan error)
	go func() { done <- errOf(view.GetOrLoad(t.Context(), 1, constant("stale"))) }()
	<-stalled
	ok(t, view.Remove(1))
	resume()
	ok(t, <-done)
	equal(t, "contents", r.contents(), nil)
}

func TestPanicInALoadReachesTheCaller(t *testing.T) {
	view := must(NewTyped[int, string](newRig(t, pairs()).Cache, "v"))
	defer func() {
		equal(t, "panic", recover(), "boom")
		equal(t, "next value", must(view.GetOrLoad(t.Context(), 1, constant("fine"))), "fine")
	}()
	_, _ = view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { panic("boom") })
}

func TestValueThatCannotBeDecodedIsDropped(t *testing.T) {
	r := newRig(t, pairs())
	view := must(NewTyped[int, int64](r.Cache, "v"))
	r.put(must(view.entry(1)), "short", "")
	wantErr(t, errOf(view.Get(1)), ErrCorrupt)
	wantErr(t, errOf(view.Get(1)), ErrNotFound)
}
