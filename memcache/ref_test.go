package memcache

import (
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder/larder/internal/warn/warntest"
)

// eachKindOfRef runs test with references in slots and with counted ones.
func eachKindOfRef(t *testing.T, test func(t *testing.T, retain func(c *Cache[int, int], key int) Ref[int])) {
	t.Run("slot", func(t *testing.T) {
		test(t, func(c *Cache[int, int], key int) Ref[int] {
			ok(t, c.Set(key, key, 1))
			return must(c.GetAndRetain(key))
		})
	})
	t.Run("counted", func(t *testing.T) {
		test(t, func(c *Cache[int, int], key int) Ref[int] { return must(c.SetAndRetain(key, key, 1)) })
	})
}

func TestRetainedValueIsNotEvicted(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*Cache[int, int], int) Ref[int]) {
		c := open(t, Options[int, int]{MaxEntries: 3})
		fill(t, c, 10, 20)
		ref := retain(c, 1)
		for k := 100; k < 1000; k++ {
			ok(t, c.Set(k, k, 1))
			same(t, "Len", c.Len(), 3)
			has(c, k) // so that the hot queue turns too
		}
		same(t, "found", has(c, 1), true)
		ok(t, ref.Release())
	})
}

func TestFinalizeWaitsForTheLastRelease(t *testing.T) {
	ways := map[Reason]func(*Cache[int, int]) error{
		Removed:  func(c *Cache[int, int]) error { return c.Remove(1) },
		Replaced: func(c *Cache[int, int]) error { return c.Set(1, 2, 1) },
		Closed:   (*Cache[int, int]).Close,
	}
	eachKindOfRef(t, func(t *testing.T, retain func(*Cache[int, int], int) Ref[int]) {
		for why, takeAway := range ways {
			c, finalized := openRecorded(t, Options[int, int]{})
			refs := []Ref[int]{retain(c, 1), must(c.GetAndRetain(1)), must(c.GetAndRetain(1))}
			ok(t, takeAway(c))
			if value, _ := c.Get(1); value == 1 {
				t.Errorf("%v, but still found", why)
			}
			for _, ref := range refs {
				finalized.want(t)
				same(t, "value", ref.Value(), 1)
				ok(t, ref.Release())
			}
			finalized.want(t, intCall{1, 1, why})
		}
	})
}

func TestSecondReleaseSparesTheNextHolder(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*Cache[int, int], int) Ref[int]) {
		c, finalized := openRecorded(t, Options[int, int]{})
		stale := retain(c, 1)
		duplicate := stale
		ok(t, stale.Release())
		next := retain(c, 1) // in the same slot or ticket, as a rule
		finalized.take()
		ok(t, c.Remove(1))
		wantErr(t, stale.Release(), ErrNotFound)
		wantErr(t, duplicate.Release(), ErrNotFound)
		finalized.want(t)
		ok(t, next.Release())
		finalized.want(t, intCall{1, 1, Removed})
	})
}

func TestOneOfRacingReleasesWins(t *testing.T) {
	eachKindOfRef(t, func(t *testing.T, retain func(*Cache[int, int], int) Ref[int]) {
		c := open(t, Options[int, int]{})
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
			same(t, "successful releases", wins.Load(), 1)
		}
	})
}

func TestCountThatWouldWrapRetainsForever(t *testing.T) {
	c, finalized := openRecorded(t, Options[int, int]{})
	ref := must(c.SetAndRetain(1, 1, 1))
	e := c.table.Load().find(1, c.hasher.Sum(1))
	e.state.Add(tooManyRefs)
	e.counted()
	e.state.Add(tooManyRefs - oneRef) // wraps to ref's alone
	ok(t, c.Remove(1))
	ok(t, ref.Release())
	finalized.want(t)
}

func TestPointerStoredAgainIsOneValue(t *testing.T) {
	t.Run("pointer", func(t *testing.T) { testOneValue(t, new(1)) })
	t.Run("interface", func(t *testing.T) { testOneValue[io.Reader](t, strings.NewReader("")) })
}

func testOneValue[V any](t *testing.T, p V) {
	var calls []Reason
	c := open(t, Options[string, V]{Finalize: func(_ string, _ V, why Reason) { calls = append(calls, why) }})
	ok(t, c.Set("a", p, 1))
	ok(t, c.Set("a", p, 2))
	ref := must(c.SetAndRetain("b", p, 3))
	same(t, "Cost", c.Cost(), 5)
	ok(t, c.Remove("b"))
	ok(t, c.Remove("a"))
	ok(t, c.Set("c", p, 1)) // while only a reference is left
	ok(t, ref.Release())
	same(t, "calls while it has a key", calls, nil)
	ok(t, c.Remove("c"))
	same(t, "calls", calls, []Reason{Removed})

	ok(t, c.Set("a", p, 1)) // as from a pool
	ok(t, c.Close())
	same(t, "calls", calls, []Reason{Removed, Closed})
	same(t, "pointers remembered", len(c.owners), 0)
}

func TestPointerStoredAgainStaysRetained(t *testing.T) {
	c, p := open(t, Options[int, *int]{MaxEntries: 1}), new(1)
	ref := must(c.SetAndRetain(1, p, 1))
	ok(t, c.Set(1, p, 1))
	ok(t, c.Set(2, nil, 1))
	same(t, "found", has(c, 1), true)
	ok(t, ref.Release())
	same(t, "Len", c.Len(), 1)
}

func TestOtherValuesAreHandedOverByEachSet(t *testing.T) {
	for _, value := range []any{1, "s", []int{1}, map[int]int{}, (*int)(nil), nil, struct{ p *int }{new(1)}} {
		c, finalized := openRecorded(t, Options[int, any]{})
		for _, key := range []int{1, 1, 2} {
			ok(t, c.Set(key, value, 1))
		}
		ok(t, c.Close())
		if n := len(finalized.take()); n != 3 {
			t.Errorf("a %T that was set 3 times was finalized %d times", value, n)
		}
	}
}

func TestFinalizeMayUseTheCache(t *testing.T) {
	var c *Cache[int, int]
	var reasons []Reason
	c = open(t, Options[int, int]{MaxEntries: 1, Finalize: func(key, _ int, why Reason) {
		reasons = append(reasons, why)
		c.Len()
		if key == 1 {
			ok(t, c.Set(3, 3, 1))
		} else {
			ok(t, c.Close())
		}
	}})
	fill(t, c, 1, 3)
	same(t, "reasons", reasons, []Reason{Evicted, Evicted, Closed})
}

func TestPanicInFinalizeIsLoggedOnce(t *testing.T) {
	var log warntest.Log
	calls := 0
	c := open(t, Options[int, int]{MaxEntries: 10, Logger: log.Logger(), Finalize: func(int, int, Reason) {
		calls++
		panic("boom")
	}})
	fill(t, c, 0, 20)
	ok(t, c.Set(19, 0, 1))
	c.RemoveAll()
	same(t, "calls", calls, 21)
	fill(t, c, 0, 1)
	same(t, "found", has(c, 0), true)
	if lines := log.Lines(); len(lines) != 1 || !strings.Contains(lines[0], "WARN") || !strings.Contains(lines[0], "boom") {
		t.Errorf("logged %q", lines)
	}
}
