package lrudisk_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/lrudisk"
)

type fillFunc = func(context.Context, *lrudisk.Editor) error

// streams is a fill that writes its values in pieces, as a download does.
func streams(values ...string) fillFunc {
	return func(_ context.Context, e *lrudisk.Editor) error {
		for i, v := range values {
			w := check.Must(e.Writer(i))
			for piece := range slices.Chunk([]byte(v), 10_000) {
				check.Must(w.Write(piece))
			}
		}
		return nil
	}
}

// wantFilled checks what GetOrFill returns, by every way of reading it.
func (r *rig) wantFilled(key string, fill fillFunc, values ...string) {
	r.t.Helper()
	s, err := r.GetOrFill(context.Background(), key, fill)
	check.OK(r.t, err)
	for i, want := range values {
		for _, reader := range []io.Reader{s.Reader(i), s.ReadSeeker(i), bytes.NewReader(check.Must(s.Bytes(i)))} {
			check.Equal(r.t, "value", string(check.Must(io.ReadAll(reader))), want)
		}
	}
	check.OK(r.t, s.Close())
}

func TestGetOrFillRunsOnceForAll(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		for _, maxBytes := range []int64{1 << 20, 10} { // kept, and too large
			r, body, fills := newRig(t, limited(maxBytes)), large("body")+large("more")+large("end"), 0
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() {
					s := check.Must(r.GetOrFill(t.Context(), "k", func(ctx context.Context, e *lrudisk.Editor) error {
						fills++
						time.Sleep(time.Second)
						e.SetExpires(time.Now().Add(time.Hour))
						return streams("head", body)(ctx, e)
					}))
					got, file := check.Must(readSnapshot(s)), check.Must(io.ReadAll(s.File(1)))
					if got[0] != "head" || got[1] != body || string(file) != body || s.Expires().Sub(s.Committed()) != time.Hour {
						t.Errorf("got %.10q, which expires at %v", got, s.Expires())
					}
					_ = s.Close()
				})
			}
			wg.Wait()
			check.Equal(t, "fills", fills, 1)
			check.Equal(t, "kept", len(r.contents()) == 1, maxBytes > 10)
			check.OK(t, r.Close())
			check.Equal(t, "open files", r.fs.OpenFiles(), 0)
		}
	})
}

func TestFillReachesItsCallerWhateverFails(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		body := large("body") + large("more")
		for _, lasting := range []bool{false, true} {
			for n, reached := 1, func() bool { return true }; reached(); n++ {
				r, calls := newRig(t, pairs()), new(atomic.Int32)
				reached = func() bool { return int(calls.Load()) >= n }
				r.fs.SetHook(func(op faultfs.Op, _ string) error {
					if op == faultfs.Read || op == faultfs.Close {
						return nil // what cannot be read cannot be given
					}
					call := int(calls.Add(1))
					if call == n || lasting && call > n {
						return faultfs.ErrInjected
					}
					return nil
				})
				r.wantFilled("k", streams("head", body), "head", body)
				r.WaitIdle()
				r.fs.SetHook(nil)
				if got := r.reopen().contents()["k"]; got != nil {
					check.Equal(t, "entry", got, []string{"head", body})
				}
			}
		}
	})
}

func TestFillThatIsNotKeptWarnsOnce(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for name, trouble := range map[string]func(*rig){
			"full disk": func(r *rig) { r.fs.SetFree(maxPacked + 100) },
			"too large": func(r *rig) { check.OK(t, r.SetMaxBytes(100)) },
			"busy":      func(r *rig) { r.begin("k") },
		} {
			var warnings warntest.Log
			opts := pairs()
			opts.Logger = warnings.Logger()
			r, body := newRig(t, opts), large("body")+large("more")
			trouble(r)
			for range 2 {
				r.wantFilled("k", streams("head", body), "head", body)
			}
			check.Equal(t, name+": warnings", len(warnings.Lines()), 1)
			r.wantMiss("k")
			r.wantFiles()
		}
	})
}

func TestWriteDuringAFillWins(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, c := range []struct {
			write func(*rig) error
			want  []string
		}{
			{func(r *rig) error { return r.Set("k", []byte("set"), nil) }, []string{"set", ""}},
			{func(r *rig) error { return r.begin("k", "edited", "").Commit() }, []string{"edited", ""}},
			{func(r *rig) error { return r.Remove("k") }, nil},
			{(*rig).RemoveAll, nil},
			{(*rig).Close, nil},
		} {
			r := newRig(t, pairs())
			r.wantFilled("k", func(ctx context.Context, e *lrudisk.Editor) error {
				return errors.Join(streams("A", large("B"))(ctx, e), c.write(r))
			}, "A", large("B"))
			check.Equal(t, "entry", r.reopen().contents()["k"], c.want)
		}
	})
}

func TestFailedFillLeavesNothing(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r, offline := newRig(t, pairs()), errors.New("offline")
		after := func(end func(*lrudisk.Editor) error) error {
			return errOf(r.GetOrFill(t.Context(), "k", func(ctx context.Context, e *lrudisk.Editor) error {
				return errors.Join(streams(large("A"))(ctx, e), end(e))
			}))
		}
		check.Is(t, after(func(*lrudisk.Editor) error { return offline }), offline)
		check.Is(t, after(func(*lrudisk.Editor) error { return nil }), lrudisk.ErrIncomplete)
		check.Is(t, after((*lrudisk.Editor).Commit), lrudisk.ErrIncomplete)
		check.Is(t, after(func(e *lrudisk.Editor) error { return errOf(e.Path(1)) }), lrudisk.ErrIncomplete)
		check.Is(t, after(func(e *lrudisk.Editor) error { return errors.Join(e.Set(1, nil), e.Abort()) }), lrudisk.ErrIncomplete)
		check.Is(t, errOf(r.GetOrFill(t.Context(), "k", nil)), lrudisk.ErrInvalid)
		check.Is(t, errOf(r.GetOrFill(t.Context(), "K", streams())), lrudisk.ErrInvalid)
		func() {
			defer func() { check.Equal(t, "panic", recover(), "boom") }()
			_ = after(func(*lrudisk.Editor) error { panic("boom") })
		}()
		r.wantFiles()
		check.OK(t, r.Close())
		check.Equal(t, "open files", r.fs.OpenFiles(), 0)
		check.Is(t, errOf(r.GetOrFill(t.Context(), "k", streams())), lrudisk.ErrClosed)
	})
}

func TestFillMayUsePathsAndCommitItself(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.wantFilled("k", func(_ context.Context, e *lrudisk.Editor) error {
			defer func() { check.OK(t, e.Abort()) }()
			check.OK(t, os.WriteFile(check.Must(e.Path(0)), []byte("small"), 0o666))
			check.OK(t, os.WriteFile(check.Must(e.Path(1)), []byte(large("B")), 0o666))
			return e.Commit()
		}, "small", large("B"))
		r.wantFilled("k", streams("not", "called"), "small", large("B"))
		check.Equal(t, "hits and misses", []int64{r.Stats().Hits, r.Stats().Misses}, []int64{1, 1})
		check.Equal(t, "contents", r.afterKill().contents(), map[string][]string{"k": {"small", large("B")}})
	})
}

func TestDamagedSmallValueIsFilledAgain(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, size := range []int{11, block} {
			r, value := newRig(t, pairs()), randomText(size)
			r.put("k", "head", value)
			r.overwrite(value[:5], "harm!")
			r.wantFilled("k", streams("new", "values"), "new", "values")
			r.want("k", "new", "values")
		}
	})
}

func TestFillOfAValueOverTheLimitReachesItsCaller(t *testing.T) {
	r := newRig(t, lrudisk.Options{MaxBytes: math.MaxInt64})
	s := check.Must(r.GetOrFill(t.Context(), "k", func(_ context.Context, e *lrudisk.Editor) error {
		w := check.Must(e.Writer(0))
		e.PretendWritten(0, math.MaxInt32)
		return errOf(w.Write([]byte("more")))
	}))
	check.Equal(t, "size", s.Size(0), math.MaxInt32+4)
	check.OK(t, s.Close())
	r.wantMiss("k")
	r.wantFiles()
}

func TestHungFillIsStartedAgain(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, pairs())
		var fills atomic.Int32
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second+time.Millisecond)
				defer cancel()
				s, err := r.GetOrFill(ctx, "k", func(ctx context.Context, e *lrudisk.Editor) error {
					if fills.Add(1) == 1 {
						_ = e.Set(0, []byte(large("partial"))) // it is discarded below
						<-ctx.Done()
						return ctx.Err()
					}
					return streams("A", "B")(ctx, e)
				})
				if err == nil {
					_ = s.Close()
				}
			})
			time.Sleep(time.Second)
		}
		wg.Wait()
		check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "B"}})
	})
}

func TestLoadedValueThatCannotBeEncodedReachesItsCaller(t *testing.T) {
	var warnings warntest.Log
	r := newRig(t, lrudisk.Options{MaxBytes: 100, Logger: warnings.Logger()})
	view := check.Must(lrudisk.NewTyped[int, any](r.Cache, "v"))
	for _, value := range []any{make(chan int), strings.Repeat("too large", 100)} {
		check.Equal(t, "value", check.Must(view.GetOrLoad(t.Context(), 1, constant(value))), value)
	}
	check.Equal(t, "warnings and entries", []int{len(warnings.Lines()), r.Len()}, []int{1, 0})
	check.Is(t, errOf(view.GetOrLoad(t.Context(), 1, nil)), lrudisk.ErrInvalid)
}
