package memcache_test

import (
	"maps"
	"math"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

func TestHoldsExactlyItsLimit(t *testing.T) {
	for _, n := range []int{1, 2, 10, 1000} {
		for _, opts := range []memcache.Options[int, int]{{MaxEntries: n}, {MaxCost: int64(n)}} {
			c := open(t, opts)
			for k := range 5 * n {
				check.OK(t, c.Set(k, k, 1))
				if !has(c, k) || c.Len() != min(k+1, n) {
					t.Fatalf("%+v: after key %d, found is %v and Len is %d", opts, k, has(c, k), c.Len())
				}
			}
			check.Equal(t, "evictions", c.Stats().Evictions, int64(4*n))
		}
	}
}

func TestLimitsHoldAgainAsRetainedEntriesAreReleased(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 2})
		refs := []memcache.Ref[int]{retain(c, 0), retain(c, 1), retain(c, 2), retain(c, 3)}
		fill(t, c, 4, 10)
		check.Equal(t, "entries", maps.Collect(c.All()), map[int]int{0: 0, 1: 1, 2: 2, 3: 3, 9: 9})
		for i, want := range []int{3, 2, 2, 2} {
			check.OK(t, refs[3-i].Release())
			check.Equal(t, "Len", c.Len(), want)
		}
	})
}

func TestEvictionPassesEachRetainedEntryOnce(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 1000})
	for k := range 990 {
		check.Must(c.SetAndRetain(k, k, 1))
	}
	fill(t, c, 1000, 1100)
	queued := c.Queued()
	fill(t, c, 1100, 2000)
	if c.Len() != 1000 || queued > 300 || c.Queued() != queued {
		t.Errorf("of %d entries, %d were on the queues and then %d", c.Len(), queued, c.Queued())
	}
}

func TestOversizeValueStaysOnlyWhileRetained(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxCost: 10, MaxEntries: 10})
	fill(t, c, 0, 10)
	check.OK(t, c.Set(100, 100, 11))
	finalized.want(t, intCall{100, 100, memcache.Evicted})

	ref := check.Must(c.SetAndRetain(100, 100, 11))
	check.OK(t, c.Set(0, 1, 0))
	check.OK(t, c.Set(0, 0, 1))
	check.Equal(t, "found", has(c, 100), true)
	check.Equal(t, "Cost", c.Cost(), 21)
	check.OK(t, ref.Release())
	finalized.want(t, intCall{0, 0, memcache.Replaced}, intCall{0, 1, memcache.Replaced}, intCall{100, 100, memcache.Evicted})

	check.OK(t, c.Set(5, 50, 11))
	finalized.want(t, intCall{5, 5, memcache.Replaced}, intCall{5, 50, memcache.Evicted})
	check.Equal(t, "Len", c.Len(), 9)
}

func TestGrowingEntryIsNotItsOwnVictim(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxCost: 10})
	fill(t, c, 0, 10)
	check.OK(t, c.Set(0, 1, 10))
	check.Equal(t, "entries", maps.Collect(c.All()), map[int]int{0: 1})
}

func TestHugeCostsDoNotOverflow(t *testing.T) {
	for maxCost, wantLen := range map[int64]int{0: 5, math.MaxInt64: 1, 10: 0} {
		c := open(t, memcache.Options[int, int]{MaxCost: maxCost, MaxEntries: 100})
		var refs []memcache.Ref[int]
		for k := range 5 {
			refs = append(refs, check.Must(c.SetAndRetain(k, k, math.MaxInt64-int64(k))))
		}
		check.Equal(t, "Cost", c.Cost(), math.MaxInt64)
		for _, ref := range refs {
			check.OK(t, ref.Release())
		}
		check.Equal(t, "Len", c.Len(), wantLen)
		for k := range c.All() {
			check.OK(t, c.Remove(k))
		}
		check.Equal(t, "Cost", c.Cost(), 0)
	}
}

func TestSetLimitsEvictsWhatNoLongerFits(t *testing.T) {
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxCost: 1000})
	fill(t, c, 0, 100)
	check.OK(t, c.Set(-1, -1, 500))
	ref := check.Must(c.SetAndRetain(-2, -2, 400))

	check.OK(t, c.SetLimits(100, 0))
	finalized.want(t, intCall{-1, -1, memcache.Evicted}) // oversize now, and so it goes alone
	check.OK(t, c.SetLimits(450, 0))
	check.Equal(t, "Cost once the retained value fits again", c.Cost(), 450)
	check.OK(t, ref.Release())

	check.OK(t, c.SetLimits(0, 5))
	check.Equal(t, "Len", c.Len(), 5)
	check.OK(t, c.SetLimits(0, 0))
	fill(t, c, 1000, 3000)
	check.Equal(t, "Len", c.Len(), 2005)
}

func TestConcurrentWritesKeepTheLimits(t *testing.T) {
	const maxCost, maxEntries = 1000, 100
	c := open(t, memcache.Options[int, int]{MaxCost: maxCost, MaxEntries: maxEntries})
	var wg sync.WaitGroup
	for g := range uint64(16) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(g, 0))
			for range 1500 {
				err := c.Set(r.IntN(1000), 0, r.Int64N(20))
				if s := c.Stats(); err != nil || s.Cost > maxCost || s.Entries > maxEntries {
					t.Errorf("Set returned %v and left %+v", err, s)
					return
				}
			}
		})
	}
	wg.Wait()
}
