package policy

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/tally"
)

// A keyCache is the least that can drive a Policy.
type keyCache struct {
	size    int
	budget  budget.Budget
	account budget.Account
	monitor Monitor
	policy  Policy
	entries map[int]*entry.Header
}

func newKeyCache(size int) *keyCache {
	c := &keyCache{size: size, entries: map[int]*entry.Header{}}
	c.monitor.Init(tally.New(1))
	c.budget.SetLimit(budget.Limit{Entries: size})
	c.budget.Open(&c.account)
	c.policy.Reset(&c.monitor, &c.account, 0, 1)
	return c
}

// use gets key, and sets it if it is missing.
func (c *keyCache) use(key int) {
	if e := c.entries[key]; e != nil {
		e.RecordHit(c.monitor.Now())
		return
	}
	c.monitor.lookups.Add(tally.Miss)
	e := &entry.New(key, uint32(key)*0x9e3779b9, 0, 1).Header
	zone := c.policy.Admit(e, Loaded)
	if len(c.entries) == c.size {
		victim, from := c.policy.Victim()
		c.policy.Evicted(victim, from)
		delete(c.entries, entry.Of[int, int](victim).Key)
		c.account.Refund(1)
	}
	c.account.Charge(1)
	c.entries[key] = e
	c.policy.Push(e, zone)
}

func TestColdShareFollowsTheWorkload(t *testing.T) {
	c := newKeyCache(500)
	c.policy.evictions = math.MaxInt // never starts the monitor, which would turn to LRU
	r := rand.New(rand.NewPCG(2, 2))
	for i := range 20_000 {
		c.use(i/2 - i%2*r.IntN(300))
	}
	if share := c.policy.coldShare; share < 0.3 {
		t.Errorf("the cold share is %.2f where only recency counts", share)
	}
}

func TestKeysUsedOnceLeaveThroughTheColdQueue(t *testing.T) {
	c := newKeyCache(100)
	for key := range 1000 {
		c.use(key)
	}
	for key := range 90 {
		if e := c.entries[key]; e == nil || !c.policy.Has(e) {
			t.Errorf("key %d was pushed out by keys that were used once", key)
		}
	}
}

func TestCalendarGivesTheLeastRecentlyUsed(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	var c calendar
	var all []*entry.Header
	now := entry.Tick(math.MaxUint16 - 1000) // soon wraps
	// Entries that are older than the calendar is long are in no order.
	age := func(e *entry.Header) entry.Tick { return min(now-e.LastUse(), calendarTicks-1) }
	for step := range 20_000 {
		now += entry.Tick(r.IntN(3) / 2 * (1 + step/10_000*9))
		c.advance(now)
		switch n := r.IntN(10); {
		case len(all) == 0, n < 3, n < 6 && step/2000%2 == 0:
			e := &entry.Header{Cost: 1}
			e.SetLastUse(now - entry.Tick(r.IntN(50)))
			c.push(e)
			all = append(all, e)
		case n < 7:
			i := r.IntN(len(all))
			c.remove(all[i])
			all = slices.Delete(all, i, i+1)
		case n < 8:
			all[r.IntN(len(all))].RecordHit(now)
		default:
			e, used := c.pop()
			for ; used; e, used = c.pop() {
				c.refile(e)
			}
			if slices.ContainsFunc(all, func(other *entry.Header) bool { return age(other) > age(e) }) {
				t.Fatalf("step %d: an entry is older than the victim", step)
			}
			all = slices.DeleteFunc(all, func(other *entry.Header) bool { return other == e })
		}
		check.Equal(t, "entries", c.len, len(all))
	}
}

func TestCensusReachesAsFarAsLRU(t *testing.T) {
	const capacity, keys = 1000, 3000
	r := rand.New(rand.NewPCG(4, 4))
	now := entry.Tick(math.MaxUint16 - 99) // soon wraps
	c := newCensus(size{entries: capacity, capacity: capacity}, nil, now)
	lastUse := map[int]entry.Tick{}
	for range 150 {
		for range 30 {
			key := r.IntN(1 + r.IntN(keys))
			if last, known := lastUse[key]; known {
				c.move(r.IntN(8), now, now-last, 1, 1)
			} else {
				c.move(r.IntN(8), now, 0, 0, 1)
			}
			lastUse[key] = now
		}
		now += coarseStep
		c.begin(now)
		var ages []entry.Tick
		for _, last := range lastUse {
			ages = append(ages, now-last)
		}
		slices.Sort(ages)
		want := entry.Tick(maxReach)
		if len(ages) > capacity {
			want = ages[capacity]
		}
		check.Equal(t, "reach", c.reach(now, capacity, maxReach), want)
	}
}
