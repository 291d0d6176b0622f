package lrudisk_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

func constant[V any](v V) func(context.Context) (V, error) {
	return func(context.Context) (V, error) { return v, nil }
}

func TestTypedRoundTrip(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		type tile struct{ x, y int }
		r := newRig(t, pairs())
		tiles := check.Must(lrudisk.NewTyped[tile, []string](r.Cache, "tiles"))
		check.OK(t, tiles.Set(tile{1, 2}, []string{"road", "river"}))
		check.OK(t, tiles.Set(tile{2, 1}, []string{"sea"}))
		check.OK(t, tiles.Remove(tile{2, 1}))
		check.OK(t, r.Close())
		check.Is(t, errOf(tiles.GetOrLoad(t.Context(), tile{}, nil)), lrudisk.ErrClosed)

		tiles = check.Must(lrudisk.NewTyped[tile, []string](r.reopen().Cache, "tiles"))
		check.Equal(t, "value", check.Must(tiles.Get(tile{1, 2})), []string{"road", "river"})
		check.Is(t, errOf(tiles.Get(tile{2, 1})), lrudisk.ErrNotFound)
	})
}

func TestTypedViewsNeverMeet(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.OK(t, check.Must(lrudisk.NewTyped[string, int64](r.Cache, "ab")).Set("c", 7))
		check.Equal(t, "same view", check.Must(check.Must(lrudisk.NewTyped[string, int64](r.Cache, "ab")).Get("c")), 7)
		check.Is(t, errOf(check.Must(lrudisk.NewTyped[string, int64](r.Cache, "a")).Get("bc")), lrudisk.ErrNotFound)
		check.Is(t, errOf(check.Must(lrudisk.NewTyped[string, int64](r.Cache, "b")).Get("c")), lrudisk.ErrNotFound)
		check.Is(t, errOf(check.Must(lrudisk.NewTyped[string, float64](r.Cache, "ab")).Get("c")), lrudisk.ErrNotFound)
	})
}

func TestTypedRefusesWhatItCannotStore(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		_, err := lrudisk.NewTyped[string, struct{ Callback func() }](r.Cache, "v")
		check.Is(t, err, lrudisk.ErrInvalid)
		if !strings.Contains(err.Error(), "Callback") {
			t.Errorf("%q does not name the field", err)
		}
		check.Is(t, errOf(lrudisk.NewTyped[map[int]int, int](r.Cache, "v")), lrudisk.ErrInvalid)
		check.Is(t, errOf(lrudisk.NewTyped[int, int](nil, "v")), lrudisk.ErrInvalid)

		view := check.Must(lrudisk.NewTyped[string, any](r.Cache, "v"))
		check.OK(t, view.Set("k", "old"))
		check.Is(t, view.Set("k", make(chan int)), lrudisk.ErrInvalid)
		check.Is(t, view.Set(strings.Repeat("k", 1<<20), 1), lrudisk.ErrTooLarge)
		check.Equal(t, "value", check.Must(view.Get("k")), "old")
	})
}

func TestGetOrLoadHealsAndSurvives(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		view := check.Must(lrudisk.NewTyped[int, string](r.Cache, "v"))
		failure := errors.New("offline")
		check.Is(t, errOf(view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { return "", failure })), failure)
		check.Equal(t, "loaded", check.Must(view.GetOrLoad(t.Context(), 1, constant("one"))), "one")
		check.Equal(t, "cached", check.Must(view.GetOrLoad(t.Context(), 1, constant("two"))), "one")
		check.Equal(t, "hits and misses", []int64{r.Stats().Hits, r.Stats().Misses}, []int64{1, 2})

		r.overwrite("one", "ONE")
		check.Equal(t, "healed", check.Must(view.GetOrLoad(t.Context(), 1, constant("new"))), "new")
		check.Equal(t, "kept", check.Must(view.Get(1)), "new")

		r.fail(faultfs.Create, "*")
		check.Equal(t, "unstored", check.Must(view.GetOrLoad(t.Context(), 2, constant(large("two")))), large("two"))
		check.Is(t, errOf(view.Get(2)), lrudisk.ErrNotFound)
	})
}

func TestGetOrLoadRunsOnceAndCopies(t *testing.T) {
	bothModes(t, func(t *testing.T) {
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
					got, err := check.Must(lrudisk.NewTyped[int, []byte](r.Cache, "v")).GetOrLoad(ctx, 1, load)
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
			check.Equal(t, "loads", loads, 1)
			check.Equal(t, "entries", r.Len(), 1)
		})
	})
}

func TestWriteDetachesALoad(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			write func(*lrudisk.Cache, *lrudisk.Typed[int, string]) error
			want  string
		}{
			"Set":       {func(_ *lrudisk.Cache, v *lrudisk.Typed[int, string]) error { return v.Set(1, "set") }, "set"},
			"Remove":    {func(_ *lrudisk.Cache, v *lrudisk.Typed[int, string]) error { return v.Remove(1) }, "fresh"},
			"RemoveAll": {func(c *lrudisk.Cache, _ *lrudisk.Typed[int, string]) error { return c.RemoveAll() }, "fresh"},
		} {
			t.Run(name, func(t *testing.T) {
				r := newRig(t, pairs())
				view, other := check.Must(lrudisk.NewTyped[int, string](r.Cache, "v")), check.Must(lrudisk.NewTyped[int, string](r.Cache, "v"))
				got := check.Must(view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { return "stale", c.write(r.Cache, other) }))
				check.Equal(t, "caller's value", got, "stale")
				check.Equal(t, "next value", check.Must(view.GetOrLoad(t.Context(), 1, constant("fresh"))), c.want)
			})
		}
	})
}

func TestRemoveDetachesALoadThatIsBeingStored(t *testing.T) {
	r := newRig(t, pairs())
	view := check.Must(lrudisk.NewTyped[int, string](r.Cache, "v"))
	stalled, resume := stall(r.fs, faultfs.Write, check.Must(view.EntryKey(1))+".0.tmp")
	done := make(chan error)
	go func() { done <- errOf(view.GetOrLoad(t.Context(), 1, constant("stale"))) }()
	<-stalled
	check.OK(t, view.Remove(1))
	resume()
	check.OK(t, <-done)
	check.Equal(t, "contents", r.contents(), nil, orEmpty)
}

func TestPanicInALoadReachesTheCaller(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		view := check.Must(lrudisk.NewTyped[int, string](newRig(t, pairs()).Cache, "v"))
		defer func() {
			check.Equal(t, "panic", recover(), "boom")
			check.Equal(t, "next value", check.Must(view.GetOrLoad(t.Context(), 1, constant("fine"))), "fine")
		}()
		_, _ = view.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) { panic("boom") })
	})
}

func TestValueThatCannotBeDecodedIsDropped(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		view := check.Must(lrudisk.NewTyped[int, int64](r.Cache, "v"))
		r.put(check.Must(view.EntryKey(1)), "short", "")
		check.Is(t, errOf(view.Get(1)), lrudisk.ErrCorrupt)
		check.Is(t, errOf(view.Get(1)), lrudisk.ErrNotFound)
	})
}
