package memcache_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/memcache"
)

var errSource = errors.New("the source is down")

// A source has the even keys. Its values are 100 times the key plus the number of
// times that the key has been loaded.
type source struct {
	mu      sync.Mutex
	loads   map[int]int
	batches [][]int
	delay   time.Duration
	err     error
}

func (s *source) set(delay time.Duration, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay, s.err = delay, err
}

// calls returns the keys of each call so far.
func (s *source) calls() [][]int {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.batches)
}

func (s *source) loadMany(ctx context.Context, keys []int) (map[int]int, error) {
	s.mu.Lock()
	s.batches = append(s.batches, keys)
	values, delay, err := map[int]int{}, s.delay, s.err
	for _, key := range keys {
		s.loads[key]++
		if key%2 == 0 {
			values[key] = 100*key + s.loads[key]
		}
	}
	s.mu.Unlock()
	select {
	case <-time.After(delay):
		return values, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *source) load(ctx context.Context, key int) (int, error) {
	values, err := s.loadMany(ctx, []int{key})
	if err == nil && len(values) == 0 {
		err = fmt.Errorf("key %d: %w", key, memcache.ErrNotFound)
	}
	return values[key], err
}

type loaderTest struct {
	*testing.T
	*source
	c         *memcache.Cache[int, int]
	l         *memcache.Loader[int, int]
	finalized *recorder[int, int]
	batching  bool
}

func (t loaderTest) get(key int) int {
	t.Helper()
	value, err := t.l.Get(t.Context(), key)
	check.OK(t, err)
	return value
}

func (t loaderTest) getErr(key int) error {
	_, err := t.l.Get(t.Context(), key)
	return err
}

// eachKindOfSource runs test in a bubble with only Load, and with only LoadMany.
func eachKindOfSource(t *testing.T, ttl time.Duration, opts memcache.LoaderOptions[int, int], test func(loaderTest)) {
	for _, batching := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			s, opts := &source{loads: map[int]int{}}, opts
			if batching {
				opts.LoadMany = s.loadMany
			} else {
				opts.Load = s.load
			}
			c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 100, TTL: ttl, Logger: slog.New(slog.DiscardHandler)})
			test(loaderTest{t, s, c, check.Must(memcache.NewLoader(c, opts)), finalized, batching})
		})
	}
}

type loaderOptions = memcache.LoaderOptions[int, int]

func TestBadLoadersAreRefusedByName(t *testing.T) {
	c, load := open(t, memcache.Options[int, int]{}), new(source).load
	for name, opts := range map[string]loaderOptions{
		"Load": {}, "RefreshAfter": {Load: load, RefreshAfter: -1},
		"NotFoundTTL": {Load: load, NotFoundTTL: -1}, "Timeout": {Load: load, Timeout: -1},
	} {
		_, err := memcache.NewLoader(c, opts)
		check.Is(t, err, memcache.ErrInvalid)
		check.Equal(t, "the error names "+name, strings.Contains(err.Error(), "LoaderOptions."+name), true)
	}
	_, err := memcache.NewLoader(nil, loaderOptions{Load: load})
	check.Is(t, err, memcache.ErrInvalid)
}

func TestOverlappingCallsLoadEachKeyOnce(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{NotFoundTTL: time.Hour}, func(t loaderTest) {
		t.set(time.Second, nil)
		go func() { _ = t.getErr(2) }()
		synctest.Wait()
		go func() { _, _ = t.l.GetMany(t.Context(), []int{2, 3, 4}) }()
		synctest.Wait()
		got := check.Must(t.l.GetMany(t.Context(), []int{6, 4, 3, 2, 6, 8}))
		check.Equal(t, "values", got, map[int]int{2: 201, 4: 401, 6: 601, 8: 801})
		calls := t.calls()
		check.Equal(t, "keys loaded", slices.Sorted(slices.Values(slices.Concat(calls...))), []int{2, 3, 4, 6, 8})
		if t.batching {
			check.Equal(t, "batches", calls, [][]int{{2}, {3, 4}, {6, 8}})
		}
		n := int64(len(calls))
		check.Equal(t, "stats", t.l.Stats(), memcache.LoaderStats{Loads: n, LoadTime: time.Duration(n) * time.Second})
	})
}

func TestFailedLoadsAreTriedAgain(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{NotFoundTTL: time.Hour, Timeout: time.Minute}, func(t loaderTest) {
		t.get(0)
		t.set(0, errSource)
		got, err := t.l.GetMany(t.Context(), []int{0, 2})
		check.Is(t, err, errSource)
		check.Equal(t, "values beside the error", got, map[int]int{0: 1})
		t.set(time.Hour, nil)
		check.Is(t, t.getErr(2), context.DeadlineExceeded)
		t.set(0, nil)
		check.Equal(t, "value", t.get(2), 203)
		check.Equal(t, "failures", t.l.Stats().Failures, 2)
	})
}

func TestAbsenceIsRememberedUntilItsTimeOrAWrite(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{NotFoundTTL: time.Minute}, func(t loaderTest) {
		for i, forget := range []func(){
			func() { pass(time.Minute) },
			func() { _ = t.c.Remove(1) },
			t.c.RemoveAll,
			func() { t.c.RemoveFunc(func(int, int) bool { return true }) },
			func() {
				check.OK(t, t.c.SetEntry(memcache.Entry[int, int]{Key: 1, Expires: time.Now().Add(1)}))
				pass(1)
			},
		} {
			for range 3 {
				check.Is(t, t.getErr(1), memcache.ErrNotFound)
				check.Equal(t, "values", len(check.Must(t.l.GetMany(t.Context(), []int{1}))), 0)
			}
			check.Equal(t, "loads", len(t.calls()), i+1)
			check.Equal(t, "Len", t.c.Len(), 0)
			forget()
		}
	})
}

func TestAbsencesAreBounded(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{NotFoundTTL: time.Hour}, func(t loaderTest) {
		const keys = 2000
		for i := range 2 * keys {
			check.Is(t, t.getErr(i%keys*2+1), memcache.ErrNotFound)
		}
		if remembered := 2*keys - len(t.calls()); remembered > 1024 {
			t.Errorf("%d keys were remembered", remembered)
		}
	})
}

func TestOldValueIsServedWhileItIsRefreshed(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		keys := []int{2, 4}
		check.Must(t.l.GetMany(t.Context(), keys))
		loads := len(t.calls())
		t.set(time.Second, nil)
		pass(time.Minute)
		for range 3 {
			check.Equal(t, "values meanwhile", check.Must(t.l.GetMany(t.Context(), keys)), map[int]int{2: 201, 4: 401})
		}
		pass(time.Second)
		check.Equal(t, "values afterwards", []int{t.get(2), t.get(4)}, []int{202, 402})
		check.Equal(t, "refreshes", t.l.Stats().Refreshes, int64(loads))
	})
}

func TestFailedRefreshKeepsTheOldValueUntilItExpires(t *testing.T) {
	eachKindOfSource(t, 5*time.Minute, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		t.get(2)
		t.set(0, errSource)
		for range 5 * 60 {
			check.Equal(t, "value", t.get(2), 201)
			pass(time.Second)
		}
		check.Equal(t, "loads", len(t.calls()), 5)
		check.Is(t, t.getErr(2), errSource)
	})
}

func TestRefreshRemovesAKeyThatTheSourceHasLost(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		check.OK(t, t.c.Set(1, 10, 1))
		pass(time.Minute)
		check.Equal(t, "value", t.get(1), 10)
		synctest.Wait()
		t.finalized.want(t, intCall{1, 10, memcache.Removed})
		check.Is(t, t.l.Refresh(t.Context(), 1), memcache.ErrNotFound)
	})
}

func TestRefreshNeverUndoesAWrite(t *testing.T) {
	writes := map[string]func(c *memcache.Cache[int, int]){
		"Set":        func(c *memcache.Cache[int, int]) { _ = c.Set(2, 7, 1) },
		"Compute":    func(c *memcache.Cache[int, int]) { _, _, _ = c.Compute(2, increment) },
		"Remove":     func(c *memcache.Cache[int, int]) { _ = c.Remove(2) },
		"RemoveFunc": func(c *memcache.Cache[int, int]) { c.RemoveFunc(func(int, int) bool { return true }) },
		"RemoveAll":  (*memcache.Cache[int, int]).RemoveAll,
	}
	starts := map[string]func(t loaderTest){
		"about to start": func(t loaderTest) { t.get(2) },
		"under way":      func(t loaderTest) { t.get(2); synctest.Wait() },
		"asked for":      func(t loaderTest) { go func() { _ = t.l.Refresh(t.Context(), 2) }(); synctest.Wait() },
	}
	for name, write := range writes {
		for when, start := range starts {
			eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
				check.OK(t, t.c.Set(2, 1, 1))
				t.set(time.Second, nil)
				pass(time.Minute)
				start(t)
				write(t.c)
				want := valueOf(t.c, 2)
				pass(time.Minute)
				check.Equal(t, "the value after "+name+" with a refresh "+when, valueOf(t.c, 2), want)
			})
		}
	}
}

func TestValuesOlderThanTheLoaderAreRefreshed(t *testing.T) {
	eachKindOfSource(t, time.Hour, loaderOptions{}, func(t loaderTest) {
		t.get(2)
		t.l = check.Must(memcache.NewLoader(t.c, loaderOptions{Load: t.load, RefreshAfter: time.Minute}))
		for _, want := range []int{201, 201, 202} {
			check.Equal(t, "value", t.get(2), want)
			pass(time.Minute)
		}
	})
}

func TestHungRefreshIsStartedAgainAndASlowOneFinishes(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		t.get(2)
		t.set(1000*time.Hour, nil)
		pass(time.Minute)
		t.get(2)
		synctest.Wait()
		t.set(5*time.Minute, nil)
		start := time.Now()
		for t.get(2) == 201 && time.Since(start) < time.Hour {
			pass(time.Second)
		}
		if took := time.Since(start); took > 15*time.Minute {
			t.Errorf("a new value took %v", took)
		}
	})
}

func TestCloseEndsRefreshes(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		t.get(2)
		t.set(time.Hour, nil)
		pass(time.Minute)
		t.get(2)
		asked := make(chan error)
		go func() { asked <- t.l.Refresh(t.Context(), 4) }()
		synctest.Wait()
		check.OK(t, t.c.Close())
		check.Is(t, <-asked, memcache.ErrClosed)
		synctest.Wait()
		check.Equal(t, "refreshes that have ended", t.l.Stats().Refreshes, 2)
		_, manyErr := t.l.GetMany(t.Context(), nil)
		_, newErr := memcache.NewLoader(t.c, loaderOptions{Load: t.load})
		for _, err := range []error{t.getErr(2), t.l.Refresh(t.Context(), 2), manyErr, newErr} {
			check.Is(t, err, memcache.ErrClosed)
		}
	})
}

func TestKeyRecoversFromALoadThatHangs(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{}, func(t loaderTest) {
		t.set(time.Hour, nil)
		var served atomic.Int32
		for range 10 {
			go func() {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second+time.Millisecond)
				defer cancel()
				if _, err := t.l.Get(ctx, 2); err == nil {
					served.Add(1)
				}
			}()
			pass(time.Second)
			t.set(0, nil)
		}
		if served.Load() < 6 || len(t.calls()) != 2 {
			t.Errorf("%d of 10 callers were served, by %d loads", served.Load(), len(t.calls()))
		}
	})
}

func TestPanicInARefreshIsLoggedAndSurvived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log warntest.Log
		c := open(t, memcache.Options[int, int]{MaxEntries: 1, Logger: log.Logger()})
		l := check.Must(memcache.NewLoader(c, loaderOptions{
			Load: func(context.Context, int) (int, error) { panic("boom") }, RefreshAfter: time.Second,
		}))
		check.OK(t, c.Set(1, 10, 1))
		for range 3 {
			pass(time.Second)
			check.Equal(t, "value", check.Must(l.Get(t.Context(), 1)), 10)
		}
		synctest.Wait()
		check.Equal(t, "warnings and failures", []int{len(log.Lines()), int(l.Stats().Failures)}, []int{1, 3})
	})
}

func TestEveryValueOfABatchIsFinalized(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 1})
	l := check.Must(memcache.NewLoader(c, loaderOptions{LoadMany: func(context.Context, []int) (map[int]int, error) {
		return map[int]int{1: 10, 2: 20, 3: 30}, nil
	}}))
	check.Equal(t, "values", check.Must(l.GetMany(t.Context(), []int{1, 2})), map[int]int{1: 10, 2: 20})
	finalized.want(t, intCall{3, 30, memcache.Removed}, intCall{1, 10, memcache.Evicted})
}

func TestComputeMayLoadAnotherKeyOfItsBatch(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{}, func(t loaderTest) {
		t.set(time.Second, nil)
		go func() { _, _ = t.l.GetMany(t.Context(), []int{1, 2, 4}) }()
		synctest.Wait()
		var wg sync.WaitGroup
		for _, key := range []int{1, 2} {
			wg.Go(func() {
				_, _, _ = t.c.Compute(key, func(int, bool) (int, memcache.Op) {
					value, _ := t.l.Get(t.Context(), 4)
					return value, memcache.Store
				})
			})
		}
		wg.Wait()
		pass(time.Minute)
		check.Equal(t, "entries", maps.Collect(t.c.All()), map[int]int{1: 401, 2: 401, 4: 401})
	})
}

func TestLatestAbsencesAreRememberedAfterManyOthers(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{NotFoundTTL: time.Hour}, func(t loaderTest) {
		const keys, latest = 2500, 500
		for i := range keys + latest {
			check.Is(t, t.getErr(2*min(i, 2*keys-1-i)+1), memcache.ErrNotFound)
		}
		check.Equal(t, "loads", len(t.calls()), keys)
	})
}

func TestKeysWithoutLoadManyAreLoadedSeveralAtOnce(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{}, func(t loaderTest) {
		t.set(time.Second, nil)
		keys, start := make([]int, 40), time.Now()
		for i := range keys {
			keys[i] = i
		}
		check.Equal(t, "values", len(check.Must(t.l.GetMany(t.Context(), keys))), 20)
		check.Equal(t, "time", time.Since(start), map[bool]time.Duration{true: time.Second, false: 3 * time.Second}[t.batching])
	})
}

func TestValuesAreFinalizedWhenCostPanics(t *testing.T) {
	s := &source{loads: map[int]int{}}
	for _, opts := range []loaderOptions{{Load: s.load}, {LoadMany: s.loadMany}} {
		c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 10, Logger: slog.New(slog.DiscardHandler), Cost: func(key, _ int) int64 {
			if key == 4 {
				panic("boom")
			}
			return 1
		}})
		l := check.Must(memcache.NewLoader(c, opts))
		check.Equal(t, "panic", panicOf(func() { _, _ = l.GetMany(context.Background(), []int{2, 4, 6}) }), any("boom"))
		check.OK(t, c.Close())
		check.Equal(t, "values finalized", len(finalized.take()), 3)
	}
}

func TestValueThatCannotBeKeptIsServedWithOneWarning(t *testing.T) {
	for _, cost := range []int64{500, -1} {
		var log warntest.Log
		c := open(t, memcache.Options[int, int]{MaxCost: 100, Logger: log.Logger(), Cost: func(int, int) int64 { return cost }})
		fill(t, c, 10, 20)
		l := check.Must(memcache.NewLoader(c, loaderOptions{Load: func(context.Context, int) (int, error) { return 7, nil }}))
		for range 2 {
			check.Equal(t, "value", check.Must(l.Get(t.Context(), 1)), 7)
		}
		check.Equal(t, "entries and warnings", []int{c.Len(), len(log.Lines())}, []int{10, 1})
		check.Equal(t, "the warning is about the load", strings.Contains(log.Lines()[0], "loaded value"), true)
	}
}

func TestLargeBatchIsNotTakenForALeak(t *testing.T) {
	var log warntest.Log
	c, s := open(t, memcache.Options[int, int]{MaxEntries: 3, Logger: log.Logger()}), &source{loads: map[int]int{}}
	l := check.Must(memcache.NewLoader(c, loaderOptions{LoadMany: s.loadMany}))
	values := check.Must(l.GetMany(t.Context(), []int{0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22}))
	check.Equal(t, "values and warnings", []int{len(values), len(log.Lines())}, []int{12, 0})
}

func TestNotFoundForAWholeBatchIsAFailure(t *testing.T) {
	c, s := open(t, memcache.Options[int, int]{MaxEntries: 10}), &source{loads: map[int]int{}, err: memcache.ErrNotFound}
	l := check.Must(memcache.NewLoader(c, loaderOptions{LoadMany: s.loadMany, NotFoundTTL: time.Hour}))
	if _, err := l.GetMany(t.Context(), []int{2, 3}); err == nil || errors.Is(err, memcache.ErrNotFound) {
		t.Errorf("GetMany returned %v", err)
	}
	s.set(0, nil)
	check.Equal(t, "value", check.Must(l.Get(t.Context(), 2)), 202)
}

func TestRefreshLeavesNoOlderValue(t *testing.T) {
	for name, test := range map[string]struct {
		meanwhile func(c *memcache.Cache[int, int])
		joins     bool
	}{
		"another load":            {meanwhile: func(*memcache.Cache[int, int]) {}, joins: true},
		"a RemoveFunc of nothing": {meanwhile: func(c *memcache.Cache[int, int]) { c.RemoveFunc(func(int, int) bool { return false }) }},
		"a Compute that keeps": {meanwhile: func(c *memcache.Cache[int, int]) {
			_, _, _ = c.Compute(2, func(int, bool) (int, memcache.Op) {
				time.Sleep(time.Second)
				return 0, memcache.Keep
			})
		}},
	} {
		eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
			t.get(2)
			t.set(time.Second, nil)
			if test.joins {
				pass(time.Minute)
				t.get(2)
				synctest.Wait()
			}
			time.AfterFunc(time.Second/2, func() { test.meanwhile(t.c) })
			check.OK(t, t.l.Refresh(t.Context(), 2))
			check.Equal(t, "the value after "+name, valueOf(t.c, 2), 203)
		})
	}
}

func TestRefreshDoesNotUndoAnEarlierDeadline(t *testing.T) {
	eachKindOfSource(t, 0, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		t.get(2)
		t.set(time.Second, nil)
		pass(time.Minute)
		t.get(2)
		synctest.Wait()
		check.OK(t, t.c.SetTTL(2, time.Millisecond))
		pass(time.Minute)
		check.Equal(t, "Len", t.c.Len(), 0)
	})
}

func TestNoLoadBeginsAfterClose(t *testing.T) {
	eachKindOfSource(t, 90*time.Second, loaderOptions{RefreshAfter: time.Minute}, func(t loaderTest) {
		t.get(2)
		t.set(time.Hour, nil)
		pass(time.Minute)
		t.get(2)
		pass(time.Minute) // the value expires, so the next callers join its refresh
		errs := make(chan error)
		go func() { errs <- t.getErr(2) }()
		go func() {
			_, err := t.l.GetMany(t.Context(), []int{2})
			errs <- err
		}()
		synctest.Wait()
		check.OK(t, t.c.Close())
		check.Is(t, <-errs, memcache.ErrClosed)
		check.Is(t, <-errs, memcache.ErrClosed)
		check.Equal(t, "loads", len(t.calls()), 2)
	})
}
