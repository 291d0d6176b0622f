package memcache_test

import (
	"encoding/json"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache"
)

// restart passes the entries of from to another cache, through JSON.
func restart(t *testing.T, from, to *memcache.Cache[int, int]) {
	var entries []memcache.Entry[int, int]
	check.OK(t, json.Unmarshal(check.Must(json.Marshal(slices.Collect(from.Entries()))), &entries))
	for _, e := range entries {
		check.OK(t, to.SetEntry(e))
	}
}

func TestRestartKeepsBothDeadlines(t *testing.T) {
	const used, unused = 0, 1
	for _, ttl := range []time.Duration{0, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			opts := memcache.Options[int, int]{MaxEntries: 10, TTL: ttl, IdleTTL: 10 * time.Minute}
			before, after := open(t, opts), open(t, opts)
			fill(t, before, used, unused+1)
			pass(5 * time.Minute)
			restart(t, before, after)
			for minute := 6; minute < 70; minute++ {
				pass(time.Minute)
				_, found := after.Peek(unused)
				check.Equal(t, "the keys found", []bool{has(after, used), found}, []bool{ttl == 0 || minute < 60, minute < 10})
			}
		})
	}
}

func TestChangedDeadlineOfAnIdleEntryIsFixed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, memcache.Options[int, int]{MaxEntries: 10, IdleTTL: time.Hour})
		fill(t, c, 0, 1)
		e, _ := c.Peek(0)
		e.Expires = time.Now().Add(time.Minute)
		check.OK(t, c.SetEntry(e))
		check.Equal(t, "found at first", has(c, 0), true)
		pass(time.Minute)
		check.Equal(t, "found at the deadline", has(c, 0), false)
	})
}

func TestSmallerCacheKeepsTheFirstEntriesDespiteAFewLookups(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxEntries: 500})
	for key := range 2000 {
		if key%200 == 0 {
			has(c, -1)
		}
		check.OK(t, c.SetEntry(memcache.Entry[int, int]{Key: key}))
	}
	atLeast(t, "among the first", hitRatio(t, c, 450, func(i int) (int, int64) { return i, 1 }), 0.98)
}

func TestEntryWithoutACostGetsThatOfTheOptions(t *testing.T) {
	c := open(t, memcache.Options[int, int]{MaxCost: 100, Cost: func(_, value int) int64 { return int64(value) }})
	check.OK(t, c.SetEntry(memcache.Entry[int, int]{Key: 1, Value: 10}))
	check.OK(t, c.SetEntry(memcache.Entry[int, int]{Key: 2, Value: 10, Cost: 3}))
	check.Equal(t, "Cost", c.Cost(), 13)
}
