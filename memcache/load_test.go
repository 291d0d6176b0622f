package memcache

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
)

type loadFunc = func(context.Context) (int, int64, error)

func loads(value int) loadFunc {
	return func(context.Context) (int, int64, error) { return value, 1, nil }
}

// loadsAfter waits for gate to close, and then does as load does.
func loadsAfter(gate chan struct{}, load loadFunc) loadFunc {
	return func(ctx context.Context) (int, int64, error) {
		<-gate
		return load(ctx)
	}
}

type loadResult struct {
	ref      Ref[int]
	err      error
	panicked any
}

// startLoad calls GetOrLoad for key 1 and lets it get as far as it can.
func startLoad(ctx context.Context, c *Cache[int, int], load loadFunc) <-chan loadResult {
	done := make(chan loadResult, 1)
	go func() {
		var r loadResult
		r.panicked = panicOf(func() { r.ref, r.err = c.GetOrLoad(ctx, 1, load) })
		done <- r
	}()
	synctest.Wait()
	return done
}

func TestLoadRunsOnceAndEachCallerGetsAReference(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, Options[int, int]{MaxEntries: 10})
		gate := make(chan struct{})
		first, second := startLoad(t.Context(), c, loadsAfter(gate, loads(10))), startLoad(t.Context(), c, loads(20))
		close(gate)
		results := []loadResult{<-first, <-second, <-startLoad(t.Context(), c, loads(30))}
		same(t, "stats", c.Stats(), Stats{Hits: 1, Misses: 2, Entries: 1, Cost: 1})
		ok(t, c.Remove(1))
		for _, r := range results {
			finalized.want(t)
			ok(t, r.err)
			same(t, "value", r.ref.Value(), 10)
			ok(t, r.ref.Release())
		}
		finalized.want(t, intCall{1, 10, Removed})
	})
}

func TestWriteDuringLoadDetachesIt(t *testing.T) {
	for _, test := range []struct {
		name  string
		write func(*Cache[int, int])
		next  int // what a later caller gets, with a load of 30
		why   Reason
	}{
		{"Remove", func(c *Cache[int, int]) { wantErr(t, c.Remove(1), ErrNotFound) }, 30, Removed},
		{"RemoveAll", (*Cache[int, int]).RemoveAll, 30, Removed},
		{"Set", func(c *Cache[int, int]) { ok(t, c.Set(1, 20, 1)) }, 20, Removed},
		{"Close", func(c *Cache[int, int]) { ok(t, c.Close()) }, 0, Closed},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, Options[int, int]{MaxEntries: 10})
			gate := make(chan struct{})
			first, second := startLoad(t.Context(), c, loadsAfter(gate, loads(10))), startLoad(t.Context(), c, loads(-1))
			test.write(c)
			same(t, test.name+": a later caller's value", (<-startLoad(t.Context(), c, loads(30))).ref.Value(), test.next)
			close(gate)
			for _, r := range []loadResult{<-first, <-second} {
				finalized.want(t)
				ok(t, r.err)
				same(t, test.name+": a waiter's value", r.ref.Value(), 10)
				ok(t, r.ref.Release())
			}
			finalized.want(t, intCall{1, 10, test.why})
			kept, _ := c.Get(1)
			same(t, test.name+": the value kept", kept, test.next)
		})
	}
}

func TestCallersLeaveALoadOneByOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, Options[int, int]{MaxEntries: 10})
		ctx1, cancel1 := context.WithCancel(t.Context())
		ctx2, cancel2 := context.WithCancel(t.Context())
		first := startLoad(ctx1, c, func(ctx context.Context) (int, int64, error) {
			<-ctx.Done()
			return 10, 1, nil
		})
		second := startLoad(ctx2, c, loads(20))
		cancel1()
		wantErr(t, (<-first).err, context.Canceled)
		synctest.Wait()
		same(t, "results for the other caller", len(second), 0)

		cancel2()
		wantErr(t, (<-second).err, context.Canceled)
		synctest.Wait()
		finalized.want(t, intCall{1, 10, Removed})
	})
}

func TestFailedLoadIsNotCached(t *testing.T) {
	errLoad := errors.New("no such row")
	for name, test := range map[string]struct {
		load      loadFunc
		err       error
		panicked  any
		finalized []intCall
	}{
		"error":         {load: func(context.Context) (int, int64, error) { return 10, 1, errLoad }, err: errLoad},
		"panic":         {load: func(context.Context) (int, int64, error) { panic("boom") }, panicked: "boom"},
		"negative cost": {load: func(context.Context) (int, int64, error) { return 10, -1, nil }, err: ErrInvalid, finalized: []intCall{{1, 10, Removed}}},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, Options[int, int]{MaxEntries: 10, Logger: slog.New(slog.DiscardHandler)})
			gate := make(chan struct{})
			first, second := startLoad(t.Context(), c, loadsAfter(gate, test.load)), startLoad(t.Context(), c, loads(20))
			close(gate)
			for _, r := range []loadResult{<-first, <-second} {
				wantErr(t, r.err, test.err)
				same(t, name+": panic", r.panicked, test.panicked)
			}
			finalized.want(t, test.finalized...)
			same(t, name+": the next value", must(c.GetOrLoad(t.Context(), 1, loads(30))).Value(), 30)
		})
	}
}

func TestLoadedValueDearerThanTheCache(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{MaxCost: 1})
	ref := must(c.GetOrLoad(t.Context(), 1, func(context.Context) (int, int64, error) { return 10, 2, nil }))
	finalized.want(t)
	ok(t, ref.Release())
	finalized.want(t, intCall{1, 10, Evicted})
}

func TestUnkeptLoadOfAPointerThatIsStillInTheCache(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, *int]{})
	p := new(1)
	ok(t, must(c.GetOrLoad(t.Context(), 1, func(context.Context) (*int, int64, error) { return p, 1, c.Set(1, p, 1) })).Release())
	finalized.want(t)
	ok(t, c.Remove(1))
	finalized.want(t, call[int, *int]{1, p, Removed})
}

func TestFinalizeMayLoadTheKeyOfARefusedLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c *Cache[int, int]
		c = open(t, Options[int, int]{MaxEntries: 1, Finalize: func(key, _ int, why Reason) {
			if why == Removed {
				ok(t, must(c.GetOrLoad(t.Context(), key, loads(20))).Release())
			}
		}})
		_, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (int, int64, error) { return 10, -1, nil })
		wantErr(t, err, ErrInvalid)
		same(t, "found", has(c, 1), true)
	})
}
