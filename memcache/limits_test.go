package memcache

import (
	"maps"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
)

func TestHoldsExactlyItsLimit(t *testing.T) {
	for _, n := range []int{1, 2, 10, 1000} {
		for _, opts := range []Options[int, int]{{MaxEntries: n}, {MaxCost: int64(n)}} {
			c := open(t, opts)
			for k := range 5 * n {
				ok(t, c.Set(k, k, 1))
				if !has(c, k) || c.Len() != min(k+1, n) {
					t.Fatalf("%+v: after key %d, found is %v and Len is %d", opts, k, has(c, k), c.Len())
				}
			}
			same(t, "evictions", c.Stats().Evictions, int64(4*n))
		}
	}
}

func TestEverythingRetained(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*Cache[int, int], int) Ref[int]) {
		c := open(t, Options[int, int]{MaxEntries: 2})
		refs := []Ref[int]{retain(c, 0), retain(c, 1), retain(c, 2), retain(c, 3)}
		fill(t, c, 4, 10)
		same(t, "entries", maps.Collect(c.All()), map[int]int{0: 0, 1: 1, 2: 2, 3: 3, 9: 9})
		for i, want := range []int{3, 2, 2, 2} {
			ok(t, refs[3-i].Release())
			same(t, "Len", c.Len(), want)
		}
	})
}

func TestEvictionPassesEachRetainedEntryOnce(t *testing.T) {
	c := open(t, Options[int, int]{MaxEntries: 1000})
	for k := range 990 {
		must(c.SetAndRetain(k, k, 1))
	}
	fill(t, c, 1000, 1100)
	queued := c.policy.len()
	fill(t, c, 1100, 2000)
	if c.Len() != 1000 || queued > 300 || c.policy.len() != queued {
		t.Errorf("of %d entries, %d were on the queues and then %d", c.Len(), queued, c.policy.len())
	}
}

func TestValueDearerThanTheCache(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{MaxCost: 10, MaxEntries: 10})
	fill(t, c, 0, 10)
	ok(t, c.Set(100, 100, 11))
	finalized.want(t, intCall{100, 100, Evicted})

	ref := must(c.SetAndRetain(100, 100, 11))
	ok(t, c.Set(0, 1, 0))
	ok(t, c.Set(0, 0, 1))
	same(t, "found", has(c, 100), true)
	same(t, "Cost", c.Cost(), 21)
	ok(t, ref.Release())
	finalized.want(t, intCall{0, 0, Replaced}, intCall{0, 1, Replaced}, intCall{100, 100, Evicted})

	ok(t, c.Set(5, 50, 11))
	finalized.want(t, intCall{5, 5, Replaced}, intCall{5, 50, Evicted})
	same(t, "Len", c.Len(), 9)
}

func TestGrowingEntryIsNotItsOwnVictim(t *testing.T) {
	c := open(t, Options[int, int]{MaxCost: 10})
	fill(t, c, 0, 10)
	ok(t, c.Set(0, 1, 10))
	same(t, "entries", maps.Collect(c.All()), map[int]int{0: 1})
}

func TestHugeCostsDoNotOverflow(t *testing.T) {
	for maxCost, wantLen := range map[int64]int{0: 5, math.MaxInt64: 1, 10: 0} {
		c := open(t, Options[int, int]{MaxCost: maxCost, MaxEntries: 100})
		var refs []Ref[int]
		for k := range 5 {
			refs = append(refs, must(c.SetAndRetain(k, k, math.MaxInt64-int64(k))))
		}
		same(t, "Cost", c.Cost(), math.MaxInt64)
		for _, ref := range refs {
			ok(t, ref.Release())
		}
		same(t, "Len", c.Len(), wantLen)
		for k := range c.All() {
			ok(t, c.Remove(k))
		}
		same(t, "Cost", c.Cost(), 0)
	}
}

func TestSetLimits(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{MaxCost: 1000})
	fill(t, c, 0, 100)
	ok(t, c.Set(-1, -1, 500))
	ref := must(c.SetAndRetain(-2, -2, 400))

	ok(t, c.SetLimits(100, 0))
	finalized.want(t, intCall{-1, -1, Evicted}) // too dear now, and so it goes alone
	ok(t, c.SetLimits(450, 0))
	same(t, "Cost once the retained value fits again", c.Cost(), 450)
	ok(t, ref.Release())

	ok(t, c.SetLimits(0, 5))
	same(t, "Len", c.Len(), 5)
	ok(t, c.SetLimits(0, 0))
	fill(t, c, 1000, 3000)
	same(t, "Len", c.Len(), 2005)
}

func TestConcurrentWritesKeepTheLimits(t *testing.T) {
	const maxCost, maxEntries = 1000, 100
	c := open(t, Options[int, int]{MaxCost: maxCost, MaxEntries: maxEntries})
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

func TestEveryCacheHasAMostEntries(t *testing.T) {
	c := open(t, Options[int, int]{MaxEntries: math.MaxInt})
	const imagined = mostEntries - 10
	fill(t, c, 0, 20)
	c.mu.Lock()
	c.used.entries += imagined
	over := c.overLocked()
	c.used.entries -= imagined
	c.mu.Unlock()
	same(t, "over its limits", over, true)
}
