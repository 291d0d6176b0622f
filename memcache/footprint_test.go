package memcache_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"
	"weak"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func TestCommonCallsAllocateLittle(t *testing.T) {
	c := open(t, memcache.Options[string, string]{MaxEntries: 100})
	check.OK(t, c.Set("key", "value", 1))
	load := func(context.Context) (string, int64, error) { return "", 0, nil }
	full, next := open(t, memcache.Options[int, int]{MaxEntries: 100}), 10_000
	fill(t, full, 0, next)
	timed := open(t, memcache.Options[int, int]{MaxEntries: 100, TTL: time.Hour, IdleTTL: time.Hour})
	loader := check.Must(memcache.NewLoader(timed, memcache.LoaderOptions[int, int]{
		Load: func(context.Context, int) (int, error) { return 0, nil }, RefreshAfter: time.Hour, NotFoundTTL: time.Hour,
	}))
	for name, test := range map[string]struct {
		do   func()
		want float64
	}{
		"Get":                 {func() { c.Get("key") }, 0},
		"Get, missing":        {func() { c.Get("other") }, 0},
		"GetAndRetain":        {func() { _ = check.Must(c.GetAndRetain("key")).Release() }, 0},
		"GetAndRetain, miss":  {func() { _, _ = c.GetAndRetain("other") }, 1}, // the error, which has the key
		"GetOrLoad":           {func() { _ = check.Must(c.GetOrLoad(context.Background(), "key", load)).Release() }, 0},
		"Loader.Get":          {func() { _, _ = loader.Get(context.Background(), 1) }, 0},
		"Set, with a TTL":     {func() { _ = timed.Set(1, 0, 1) }, 0},
		"Set, overwriting":    {func() { _ = full.Set(next, 0, 1) }, 0},
		"Set, evicting a key": {func() { next++; _ = full.Set(next, 0, 1) }, 1},
	} {
		check.Equal(t, "allocations in "+name, testing.AllocsPerRun(1000, test.do), test.want)
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestEntriesTakeLittleHeap(t *testing.T) {
	// The table is at its emptiest just after it has grown.
	probe, n := open(t, memcache.Options[int, int]{MaxEntries: 1 << 20}), 6000
	fill(t, probe, 0, n)
	buckets := probe.Buckets()
	for buckets == probe.Buckets() {
		fill(t, probe, n, n+1)
		n++
	}

	before := liveHeap()
	c := open(t, memcache.Options[uint64, uint64]{MaxEntries: n})
	key := uint64(0)
	for _, stage := range []struct{ sets, most int }{{n, 81}, {5 * n, 110}} {
		for range stage.sets {
			key++
			check.OK(t, c.Set(key, key, 1))
		}
		if each := float64(liveHeap()-before) / float64(n); each > float64(stage.most) {
			t.Errorf("%.1f bytes an entry after %d sets, want at most %d", each, key, stage.most)
		}
	}
}

func TestTinyCacheTakesLittleHeap(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(64))
	caches := make([]*memcache.Cache[int, int], 100)
	before := liveHeap()
	for i := range caches {
		caches[i] = open(t, memcache.Options[int, int]{MaxEntries: 10})
		fill(t, caches[i], 0, 300)
	}
	if each := (liveHeap() - before) / int64(len(caches)); each >= 8000 {
		t.Errorf("a cache of 10 takes %d bytes", each)
	}
}

// collectUntil runs the garbage collector until done reports true.
func collectUntil(done func() bool) bool {
	for range 1000 {
		runtime.GC()
		if done() {
			return true
		}
	}
	return false
}

func TestDroppedCacheIsCollected(t *testing.T) {
	goroutines := runtime.NumGoroutine()
	var c *memcache.Cache[int, int]
	c = check.Must(memcache.New(memcache.Options[int, int]{FollowMemory: true, TTL: time.Hour, Finalize: func(int, int, memcache.Reason) { c.Len() }}))
	check.OK(t, check.Must(c.GetOrLoad(t.Context(), 1, loads(1))).Release())
	dropped := weak.Make(c)
	if !collectUntil(func() bool { return dropped.Value() == nil && runtime.NumGoroutine() <= goroutines }) {
		t.Errorf("collected is %v, and %d goroutines have become %d", dropped.Value() == nil, goroutines, runtime.NumGoroutine())
	}
}

func TestValuesThatLeftAreCollected(t *testing.T) {
	type big [100]int
	c := open(t, memcache.Options[int, *big]{MaxEntries: 1, TTL: time.Hour, Finalize: func(int, *big, memcache.Reason) {}})
	var values []weak.Pointer[big]
	for _, key := range []int{1, 1, 2} { // replaced, evicted, removed
		ref := check.Must(c.SetAndRetain(key, new(big), 1))
		values = append(values, weak.Make(ref.Value()))
		check.OK(t, check.Must(c.GetAndRetain(key)).Release())
		check.OK(t, ref.Release())
	}
	check.OK(t, c.Remove(2))
	for i, value := range values {
		if !collectUntil(func() bool { return value.Value() == nil }) {
			t.Errorf("value %d is still reachable", i)
		}
	}
}

func TestTableShrinksWithTheCache(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 10_000})
	fill(t, c, 0, 10_000)
	check.OK(t, c.SetLimits(0, 10))
	if n := c.Buckets(); n > 20 {
		t.Errorf("10 entries have %d buckets", n)
	}
}

func TestEmptiedCacheGivesBackItsMemory(t *testing.T) {
	const n = 20_000
	ways := map[string]func(*memcache.Cache[int, *int]){
		"RemoveAll":  (*memcache.Cache[int, *int]).RemoveAll,
		"RemoveFunc": func(c *memcache.Cache[int, *int]) { c.RemoveFunc(func(int, *int) bool { return true }) },
		"expiry": func(c *memcache.Cache[int, *int]) {
			for key := range c.All() {
				check.OK(t, c.SetTTL(key, 1))
			}
			collectUntil(func() bool { return c.Len() == 0 })
		},
	}
	for name, empty := range ways {
		for _, shards := range []int{1, 8} {
			t.Run(fmt.Sprint(name, shards), func(t *testing.T) {
				before := liveHeap()
				c := open(t, memcache.Options[int, *int]{MaxEntries: n, TTL: time.Hour, Finalize: func(int, *int, memcache.Reason) {}})
				for key := range 3 * n {
					if key == n {
						c.Split(shards)
					}
					if key < 2*n+n/2 { // so that both the queues and the calendar fill
						has(c, key)
					}
					check.OK(t, c.Set(key, new(key), 1))
				}
				empty(c)
				const most = 64 << 10 // of 3 MB, with room for the test's own
				if left := liveHeap() - before; c.Len() > 0 || left > most+int64(runtime.GOMAXPROCS(0))<<11 {
					t.Errorf("after %s, %d shards have %d entries in %d bytes", name, shards, c.Len(), left)
				}
			})
		}
	}
}
