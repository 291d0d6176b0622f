package memcache_test

import (
	"context"
	"runtime"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func TestContendedCacheSplitsAndKeepsItsLimits(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(8))
	for _, opts := range []memcache.Options[int, int]{{MaxEntries: 4000}, {MaxCost: 20_000}} {
		c := open(t, opts)
		fill(t, c, -4000, 0)
		c.Contend()
		check.Equal(t, "split", c.Shards() > 1, true)
		var wg sync.WaitGroup
		for g := range 8 {
			wg.Go(func() {
				for i := range 5000 {
					err := c.Set(g<<20+i%3000, i, int64(i%11))
					if i%50 != 0 {
						continue
					}
					s := c.Stats()
					if err != nil || opts.MaxCost > 0 && s.Cost > opts.MaxCost || opts.MaxEntries > 0 && s.Entries != opts.MaxEntries {
						t.Errorf("Set returned %v and left %+v", err, s)
						return
					}
				}
			})
		}
		wg.Wait()
		check.OK(t, c.SetLimits(0, 3000))
		check.Equal(t, "Len under a lower limit", c.Len(), 3000)
	}
}

func TestShardsAreMergedForWhatOneCannotHold(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxCost: 4000})
	fill(t, c, 0, 4000)
	c.Split(8)
	check.OK(t, c.Set(0, -1, 3000))
	check.Equal(t, "shards, value and cost", []int{c.Shards(), valueOf(c, 0), int(c.Cost())}, []int{1, -1, 4000})
	c.Contend()
	check.Equal(t, "shards while the large value stays", c.Shards(), 1)
}

func TestBatchesOfLoadsSplitACrowdedCache(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 4000})
	fill(t, c, 0, 4000)
	l := check.Must(memcache.NewLoader(c, loaderOptions{LoadMany: func(context.Context, []int) (map[int]int, error) {
		c.AskForSplit()
		return map[int]int{-1: 1}, nil
	}}))
	check.Must(l.GetMany(t.Context(), []int{-1}))
	check.Equal(t, "split", c.Shards() > 1, true)
}

func TestWritersWhoQueueOrAlternateAreACrowd(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(8))
	check.Equal(t, "two who take turns", memcache.Crowded(100, 0), false)
	check.Equal(t, "two who alternate", memcache.Crowded(1, 0), true)
	check.Equal(t, "a queue", memcache.Crowded(100, 3), true)
	check.Equal(t, "a queue now and then", memcache.Crowded(5000, 3), false)
	runtime.GOMAXPROCS(2)
	check.Equal(t, "a queue for two processors", memcache.Crowded(100, 3), false)
}

func TestCacheThatIsNotContendedStaysWhole(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 5000})
	fill(t, c, 0, 20_000)
	check.Equal(t, "shards", c.Shards(), 1)
}

func TestSplittingKeepsWhatThePolicyHasLearned(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 2000})
	loop := func(i int) (int, int64) { return i % 4000, 1 }
	hitRatio(t, c, 12_000, loop)
	for _, shards := range []int{4, 1} {
		c.Split(shards)
		atLeast(t, "where LRU has 0 and the optimum 0.5", hitRatio(t, c, 8000, loop), 0.4)
	}
}
