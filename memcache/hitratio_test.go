package memcache_test

import (
	"math/rand/v2"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

// hitRatio asks for n keys and sets each that is missing.
func hitRatio(t *testing.T, c *memcache.Cache[int, int], n int, next func(i int) (key int, cost int64)) float64 {
	hits := 0
	for i := range n {
		if key, cost := next(i); has(c, key) {
			hits++
		} else {
			check.OK(t, c.Set(key, key, cost))
		}
	}
	return float64(hits) / float64(n)
}

func atLeast(t *testing.T, what string, got, want float64) {
	t.Helper()
	if got < want {
		t.Errorf("%s: hit ratio %.3f, want at least %.2f", what, got, want)
	}
}

func TestScanSparesKeysInUse(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	fill(t, c, -1000, 0)
	inUse := func(i int) (int, int64) { return i % 300, 1 }
	hitRatio(t, c, 3000, inUse)
	fill(t, c, 1000, 11_000)
	atLeast(t, "after the scan", hitRatio(t, c, 300, inUse), 0.98)
}

func TestLoopLargerThanTheCacheKeepsAPart(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	loop := func(i int) (int, int64) { return i % 1000, 1 }
	hitRatio(t, c, 1000, loop)
	atLeast(t, "where LRU has 0 and the optimum 0.5", hitRatio(t, c, 20_000, loop), 0.44)
}

func TestLoopLongerThanTheHistoryDisplacesIdleKeys(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	fill(t, c, -500, 0)
	const keys = 500 * 5 // the history is three cachefuls long
	loop := func(i int) (int, int64) { return i % keys, 1 }
	hitRatio(t, c, 8*keys, loop)
	atLeast(t, "where the optimum has 0.2", hitRatio(t, c, keys, loop), 0.15)
}

func TestNewWorkingSetDisplacesTheOld(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	r := rand.New(rand.NewPCG(1, 1))
	for base := 0; base < 3000; base += 1000 {
		uniform := func(int) (int, int64) { return base + r.IntN(450), 1 }
		hitRatio(t, c, 5000, uniform)
		atLeast(t, "once settled", hitRatio(t, c, 5000, uniform), 0.97)
	}
}

func TestCheapEntriesWinAtEqualPopularity(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxCost: 2000})
	r := rand.New(rand.NewPCG(3, 3))
	mixed := func(int) (int, int64) {
		key := r.IntN(2000)
		return key, int64(1 + key%2*49)
	}
	hitRatio(t, c, 20_000, mixed)
	atLeast(t, "where ignoring costs has 0.04 and the optimum 0.51", hitRatio(t, c, 10_000, mixed), 0.33)
}
