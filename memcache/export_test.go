package memcache

import (
	"time"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/pressure"
)

// This file holds all that the tests can reach beyond the public API.

const ExpiryBatch = expiryBatch

func (c *Cache[K, V]) Buckets() int { return c.shard.table.Buckets() }

func (c *Cache[K, V]) FollowsMemory() bool { return c.follower.On() }

func (c *Cache[K, V]) ReactTo(r pressure.Reading) { c.follower.React(r) }

func (c *Cache[K, V]) Queued() int {
	s := c.lock()
	defer s.unlock()
	return s.policy.Len()
}

func (c *Cache[K, V]) OwnedPointers() int {
	defer c.lock().unlock()
	return len(c.finalizer.owners)
}

func (c *Cache[K, V]) StopTimer() {
	s := c.lock()
	defer s.unlock()
	s.schedule.StopTimer()
}

func (c *Cache[K, V]) SetDefaultTTL(ttl time.Duration) {
	defer c.lock().unlock()
	c.ttl = ttl
}

// CheckInvariants checks that the table, the policy, the schedule and the budget
// of a cache at rest agree.
func (c *Cache[K, V]) CheckInvariants(t interface{ Errorf(string, ...any) }) {
	s := c.lock()
	defer s.unlock()
	var all budget.Budget
	queued, timed, queuedCost := 0, 0, uint64(0)
	for e := range s.table.All() {
		all.Charge(e.Cost)
		if s.table.Find(e.Key, e.Hash) != e || e.Closing() {
			t.Errorf("key %v is in the table but cannot be used", e.Key)
		}
		e.Value() // returns only if nobody is left writing
		if s.policy.Has(e) {
			queued++
			queuedCost += uint64(e.Cost)
		} else if e.Place != entry.Unqueued || !e.Awaited() || !c.refs.retained(e) {
			t.Errorf("key %v is on no queue, and no release will put it back", e.Key)
		}
		if e.Deadline() != nil {
			timed++
			if !s.schedule.Has(e) {
				t.Errorf("the deadline of key %v is not scheduled", e.Key)
			}
		}
	}
	type sums struct {
		entries, queued, timed int
		cost                   int64
		queuedCost             uint64
	}
	found := sums{queued: queued, timed: timed, queuedCost: queuedCost}
	found.entries, found.cost = all.Total()
	counted := sums{queued: s.policy.Len(), timed: s.schedule.Len(), queuedCost: s.policy.Cost()}
	counted.entries, counted.cost = s.budget.Total()
	if found != counted || found.entries != s.table.Len() {
		t.Errorf("the table has %+v; the counts say %+v and %d", found, counted, s.table.Len())
	}
}
