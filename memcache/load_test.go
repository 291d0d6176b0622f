package memcache_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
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
	ref      memcache.Ref[int]
	err      error
	panicked any
}

// startLoad calls GetOrLoad for key 1 and lets it get as far as it can.
func startLoad(ctx context.Context, c *memcache.Cache[int, int], load loadFunc) <-chan loadResult {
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
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10})
		gate := make(chan struct{})
		first, second := startLoad(t.Context(), c, loadsAfter(gate, loads(10))), startLoad(t.Context(), c, loads(20))
		close(gate)
		results := []loadResult{<-first, <-second, <-startLoad(t.Context(), c, loads(30))}
		check.Equal(t, "stats", c.Stats(), memcache.Stats{Hits: 1, Misses: 2, Entries: 1, Cost: 1, Retained: 1})
		check.OK(t, c.Remove(1))
		for _, r := range results {
			finalized.want(t)
			check.OK(t, r.err)
			check.Equal(t, "value", r.ref.Value(), 10)
			check.OK(t, r.ref.Release())
		}
		finalized.want(t, intCall{1, 10, memcache.Removed})
	})
}

func TestWriteDuringLoadDetachesIt(t *testing.T) {
	for _, test := range []struct {
		name  string
		write func(*memcache.Cache[int, int])
		next  int // what a later caller gets, with a load of 30
		why   memcache.Reason
	}{
		{"Remove", func(c *memcache.Cache[int, int]) { check.Is(t, c.Remove(1), memcache.ErrNotFound) }, 30, memcache.Removed},
		{"RemoveAll", (*memcache.Cache[int, int]).RemoveAll, 30, memcache.Removed},
		{"Set", func(c *memcache.Cache[int, int]) { check.OK(t, c.Set(1, 20, 1)) }, 20, memcache.Removed},
		{"Close", func(c *memcache.Cache[int, int]) { check.OK(t, c.Close()) }, 0, memcache.Closed},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10})
			gate := make(chan struct{})
			first, second := startLoad(t.Context(), c, loadsAfter(gate, loads(10))), startLoad(t.Context(), c, loads(-1))
			test.write(c)
			check.Equal(t, test.name+": a later caller's value", (<-startLoad(t.Context(), c, loads(30))).ref.Value(), test.next)
			close(gate)
			for _, r := range []loadResult{<-first, <-second} {
				finalized.want(t)
				check.OK(t, r.err)
				check.Equal(t, test.name+": a waiter's value", r.ref.Value(), 10)
				check.OK(t, r.ref.Release())
			}
			finalized.want(t, intCall{1, 10, test.why})
			kept, _ := c.Get(1)
			check.Equal(t, test.name+": the value kept", kept, test.next)
		})
	}
}

func TestCallersLeaveALoadOneByOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10})
		ctx1, cancel1 := context.WithCancel(t.Context())
		ctx2, cancel2 := context.WithCancel(t.Context())
		first := startLoad(ctx1, c, func(ctx context.Context) (int, int64, error) {
			<-ctx.Done()
			return 10, 1, nil
		})
		second := startLoad(ctx2, c, loads(20))
		cancel1()
		check.Is(t, (<-first).err, context.Canceled)
		synctest.Wait()
		check.Equal(t, "results for the other caller", len(second), 0)

		cancel2()
		check.Is(t, (<-second).err, context.Canceled)
		synctest.Wait()
		finalized.want(t, intCall{1, 10, memcache.Removed})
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
		"negative cost": {load: func(context.Context) (int, int64, error) { return 10, -1, nil }, err: memcache.ErrInvalid, finalized: []intCall{{1, 10, memcache.Removed}}},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10, Logger: slog.New(slog.DiscardHandler)})
			gate := make(chan struct{})
			first, second := startLoad(t.Context(), c, loadsAfter(gate, test.load)), startLoad(t.Context(), c, loads(20))
			close(gate)
			for _, r := range []loadResult{<-first, <-second} {
				check.Is(t, r.err, test.err)
				check.Equal(t, name+": panic", r.panicked, test.panicked)
			}
			finalized.want(t, test.finalized...)
			check.Equal(t, name+": the next value", check.Must(c.GetOrLoad(t.Context(), 1, loads(30))).Value(), 30)
		})
	}
}

func TestOversizeLoadedValueReachesItsCaller(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxCost: 1})
	ref := check.Must(c.GetOrLoad(t.Context(), 1, func(context.Context) (int, int64, error) { return 10, 2, nil }))
	finalized.want(t)
	check.OK(t, ref.Release())
	finalized.want(t, intCall{1, 10, memcache.Evicted})
}

func TestUnkeptLoadSparesAPointerThatIsStillInTheCache(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, *int]{})
	p := new(1)
	check.OK(t, check.Must(c.GetOrLoad(t.Context(), 1, func(context.Context) (*int, int64, error) { return p, 1, c.Set(1, p, 1) })).Release())
	finalized.want(t)
	check.OK(t, c.Remove(1))
	finalized.want(t, call[int, *int]{1, p, memcache.Removed})
}

func TestFinalizeMayLoadTheKeyOfARefusedLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c *memcache.Cache[int, int]
		c = open(t, memcache.Options[int, int]{MaxEntries: 1, Finalize: func(key, _ int, why memcache.Reason) {
			if why == memcache.Removed {
				check.OK(t, check.Must(c.GetOrLoad(t.Context(), key, loads(20))).Release())
			}
		}})
		_, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (int, int64, error) { return 10, -1, nil })
		check.Is(t, err, memcache.ErrInvalid)
		check.Equal(t, "found", has(c, 1), true)
	})
}
