package memcache_test

import (
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/memcache"
)

// eachKindOfRef runs test with references in slots and with counted ones.
func eachKindOfRef(t *testing.T, test func(t *testing.T, retain func(c *memcache.Cache[int, int], key int) memcache.Ref[int])) {
	t.Run("slot", func(t *testing.T) {
		test(t, func(c *memcache.Cache[int, int], key int) memcache.Ref[int] {
			check.OK(t, c.Set(key, key, 1))
			return check.Must(c.GetAndRetain(key))
		})
	})
	t.Run("counted", func(t *testing.T) {
		test(t, func(c *memcache.Cache[int, int], key int) memcache.Ref[int] {
			return check.Must(c.SetAndRetain(key, key, 1))
		})
	})
}

func TestRetainedValueIsNotEvicted(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 3})
		fill(t, c, 10, 20)
		ref := retain(c, 1)
		for k := 100; k < 1000; k++ {
			check.OK(t, c.Set(k, k, 1))
			check.Equal(t, "Len", c.Len(), 3)
			has(c, k) // so that the hot queue turns too
		}
		check.Equal(t, "found", has(c, 1), true)
		check.OK(t, ref.Release())
	})
}

func TestFinalizeWaitsForTheLastRelease(t *testing.T) {
	ways := map[memcache.Reason]func(*memcache.Cache[int, int]) error{
		memcache.Removed:  func(c *memcache.Cache[int, int]) error { return c.Remove(1) },
		memcache.Replaced: func(c *memcache.Cache[int, int]) error { return c.Set(1, 2, 1) },
		memcache.Closed:   (*memcache.Cache[int, int]).Close,
	}
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		for why, takeAway := range ways {
			c, finalized := openRecorded(t, memcache.Options[int, int]{})
			refs := []memcache.Ref[int]{retain(c, 1), check.Must(c.GetAndRetain(1)), check.Must(c.GetAndRetain(1))}
			check.OK(t, takeAway(c))
			if value, _ := c.Get(1); value == 1 {
				t.Errorf("%v, but still found", why)
			}
			for _, ref := range refs {
				finalized.want(t)
				check.Equal(t, "value", ref.Value(), 1)
				check.OK(t, ref.Release())
			}
			finalized.want(t, intCall{1, 1, why})
		}
	})
}

func TestSecondReleaseSparesTheNextHolder(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		c, finalized := openRecorded(t, memcache.Options[int, int]{})
		stale := retain(c, 1)
		duplicate := stale
		check.OK(t, stale.Release())
		next := retain(c, 1) // in the same slot or ticket, as a rule
		finalized.take()
		check.OK(t, c.Remove(1))
		check.Is(t, stale.Release(), memcache.ErrNotFound)
		check.Is(t, duplicate.Release(), memcache.ErrNotFound)
		finalized.want(t)
		check.OK(t, next.Release())
		finalized.want(t, intCall{1, 1, memcache.Removed})
	})
}

func TestOneOfRacingReleasesWins(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		c := open(t, memcache.Options[int, int]{})
		for range 1000 {
			ref := retain(c, 1)
			var wins atomic.Int32
			var wg sync.WaitGroup
			for range 3 {
				wg.Go(func() {
					if ref.Release() == nil {
						wins.Add(1)
					}
				})
			}
			wg.Wait()
			check.Equal(t, "successful releases", wins.Load(), 1)
		}
	})
}

func TestPointerStoredAgainIsOneValue(t *testing.T) {
	t.Run("pointer", func(t *testing.T) { testOneValue(t, new(1)) })
	t.Run("interface", func(t *testing.T) { testOneValue[io.Reader](t, strings.NewReader("")) })
}

func testOneValue[V any](t *testing.T, p V) {
	var calls []memcache.Reason
	c := open(t, memcache.Options[string, V]{Finalize: func(_ string, _ V, why memcache.Reason) { calls = append(calls, why) }})
	check.OK(t, c.Set("a", p, 1))
	check.OK(t, c.Set("a", p, 2))
	ref := check.Must(c.SetAndRetain("b", p, 3))
	check.Equal(t, "Cost", c.Cost(), 5)
	check.OK(t, c.Remove("b"))
	check.OK(t, c.Remove("a"))
	check.OK(t, c.Set("c", p, 1)) // while only a reference is left
	check.OK(t, ref.Release())
	check.Equal(t, "calls while it has a key", calls, nil)
	check.OK(t, c.Remove("c"))
	check.Equal(t, "calls", calls, []memcache.Reason{memcache.Removed})

	check.OK(t, c.Set("a", p, 1)) // as from a pool
	check.OK(t, c.Close())
	check.Equal(t, "calls", calls, []memcache.Reason{memcache.Removed, memcache.Closed})
	check.Equal(t, "pointers remembered", c.OwnedPointers(), 0)
}

func TestPointerStoredAgainStaysRetained(t *testing.T) {
	c, p := open(t, memcache.Options[int, *int]{MaxEntries: 1}), new(1)
	ref := check.Must(c.SetAndRetain(1, p, 1))
	check.OK(t, c.Set(1, p, 1))
	check.OK(t, c.Set(2, nil, 1))
	check.Equal(t, "found", has(c, 1), true)
	check.OK(t, ref.Release())
	check.Equal(t, "Len", c.Len(), 1)
}

func TestOtherValuesAreHandedOverByEachSet(t *testing.T) {
	for _, value := range []any{1, "s", []int{1}, map[int]int{}, (*int)(nil), nil, struct{ p *int }{new(1)}} {
		c, finalized := openRecorded(t, memcache.Options[int, any]{})
		for _, key := range []int{1, 1, 2} {
			check.OK(t, c.Set(key, value, 1))
		}
		check.OK(t, c.Close())
		if n := len(finalized.take()); n != 3 {
			t.Errorf("a %T that was set 3 times was finalized %d times", value, n)
		}
	}
}

func TestFinalizeMayUseTheCache(t *testing.T) {
	var c *memcache.Cache[int, int]
	var reasons []memcache.Reason
	c = open(t, memcache.Options[int, int]{MaxEntries: 1, Finalize: func(key, _ int, why memcache.Reason) {
		reasons = append(reasons, why)
		c.Len()
		if key == 1 {
			check.OK(t, c.Set(3, 3, 1))
		} else {
			check.OK(t, c.Close())
		}
	}})
	fill(t, c, 1, 3)
	check.Equal(t, "reasons", reasons, []memcache.Reason{memcache.Evicted, memcache.Evicted, memcache.Closed})
}

func TestPanicInFinalizeIsLoggedOnce(t *testing.T) {
	var log warntest.Log
	calls := 0
	c := open(t, memcache.Options[int, int]{MaxEntries: 10, Logger: log.Logger(), Finalize: func(int, int, memcache.Reason) {
		calls++
		panic("boom")
	}})
	fill(t, c, 0, 20)
	check.OK(t, c.Set(19, 0, 1))
	c.RemoveAll()
	check.Equal(t, "calls", calls, 21)
	fill(t, c, 0, 1)
	check.Equal(t, "found", has(c, 0), true)
	if lines := log.Lines(); len(lines) != 1 || !strings.Contains(lines[0], "WARN") || !strings.Contains(lines[0], "boom") {
		t.Errorf("logged %q", lines)
	}
}

func TestCountThatWouldWrapIsNeverFinalized(t *testing.T) {
	if testing.Short() || race.Enabled {
		t.Skip("it takes 16 million references")
	}
	c, finalized := openRecorded(t, memcache.Options[int, int]{MaxEntries: 1})
	ref := check.Must(c.SetAndRetain(1, 1, 1))
	c.RetainAndRelease(1, 1<<24)
	check.OK(t, c.Remove(1))
	check.OK(t, ref.Release())
	finalized.want(t)
}

func TestStatsCountRetainedEntries(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*memcache.Cache[int, int], int) memcache.Ref[int]) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 100})
		refs := []memcache.Ref[int]{retain(c, 1), check.Must(c.GetAndRetain(1)), retain(c, 2), retain(c, 3)}
		fill(t, c, 10, 1000)
		check.Equal(t, "retained", c.Stats().Retained, 3)
		check.OK(t, c.Remove(3))
		for i, want := range []int{2, 2, 1, 0} {
			check.Equal(t, "retained", c.Stats().Retained, want)
			check.OK(t, refs[i].Release())
		}
		check.Equal(t, "retained", c.Stats().Retained, 0)
	})
}

func TestLeakedReferencesAreWarnedOfOnce(t *testing.T) {
	for _, opts := range []memcache.Options[int, int]{{MaxEntries: 10}, {MaxCost: 10}} {
		var log warntest.Log
		opts.Logger = log.Logger()
		c := open(t, opts)
		for key := range 100 {
			check.Must(c.SetAndRetain(key, key, 1))
			if key == 15 {
				check.Equal(t, "warnings a little over the limit", len(log.Lines()), 0)
			}
		}
		check.Equal(t, "warnings", len(log.Lines()), 1)
	}
}

func TestRetainedEntriesFarAboveALoweredLimitAreWarnedOf(t *testing.T) {
	var log warntest.Log
	c := open(t, memcache.Options[int, int]{MaxCost: 100, Logger: log.Logger()})
	for key := range 8 {
		check.Must(c.SetAndRetain(key, key, 10))
	}
	check.OK(t, c.SetLimits(10, 0))
	check.Equal(t, "warnings", len(log.Lines()), 1)
}
