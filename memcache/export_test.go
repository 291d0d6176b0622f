package memcache

import (
	"time"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/pressure"
)

// This file holds all that the tests can reach beyond the public API.

const ExpiryBatch = expiryBatch

func (c *Cache[K, V]) FollowsMemory() bool { return c.follower.On() }

func (c *Cache[K, V]) ReactTo(r pressure.Reading) { c.follower.React(r) }

func (c *Cache[K, V]) Shards() int { return len(c.shards.current.Load().shards) }

// Split does at once what contention would, and more: it ignores the cache's size.
func (c *Cache[K, V]) Split(n int) {
	set := c.shards.lockAll()
	if !set.closed && !set.shards[0].account.Over() {
		set = c.shards.reshard(set, n)
		if !c.shards.budget.Rebalance() {
			set = c.shards.merged(set)
		}
	}
	set.unlock()
}

func (c *Cache[K, V]) sum(f func(*shard[K, V]) int) (n int) {
	set := c.shards.lockAll()
	defer set.unlock()
	for s := range set.all() {
		n += f(s)
	}
	return n
}

func (c *Cache[K, V]) Buckets() int {
	return c.sum(func(s *shard[K, V]) int { return s.table.Buckets() })
}

func (c *Cache[K, V]) Queued() int {
	return c.sum(func(s *shard[K, V]) int { return s.policy.Len() })
}

func (c *Cache[K, V]) OwnedPointers() (n int) {
	for i := range c.finalizer.owners {
		n += len(c.finalizer.owners[i].counts)
	}
	return n
}

func (c *Cache[K, V]) StopTimer() {
	c.sum(func(s *shard[K, V]) int {
		s.schedule.StopTimer()
		return 0
	})
}

func (c *Cache[K, V]) SetDefaultTTL(ttl time.Duration) { c.lives.ttl = ttl }

type reporter interface{ Errorf(string, ...any) }

// CheckInvariants checks that the tables, the policies, the schedules and the
// budget of a cache at rest agree.
func (c *Cache[K, V]) CheckInvariants(t reporter) {
	set := c.shards.lockAll()
	defer set.unlock()
	var all budget.Budget
	var account budget.Account
	all.Open(&account)
	for s := range set.all() {
		s.checkInvariants(t)
		for e := range s.table.All() {
			account.Charge(e.Cost)
		}
	}
	entries, cost := all.Total()
	if n, sum := c.shards.budget.Total(); n != entries || sum != cost || c.shards.budget.Overdrawn() {
		t.Errorf("the tables have %d entries at cost %d; the budget says %d and %d, or is overdrawn", entries, cost, n, sum)
	}
}

func (s *shard[K, V]) checkInvariants(t reporter) {
	type sums struct {
		entries, queued, timed int
		queuedCost             uint64
	}
	var found sums
	for e := range s.table.All() {
		found.entries++
		if s.set.of(e.Hash).table.Find(e.Key, e.Hash) != e || e.Blocked() {
			t.Errorf("key %v is in the table but cannot be used", e.Key)
		}
		e.Value() // returns only if nobody is left writing
		if s.policy.Has(&e.Header) {
			found.queued++
			found.queuedCost += uint64(e.Cost)
		} else if e.Place != entry.Unqueued || !e.Awaited() || !s.refs.retained(e) {
			t.Errorf("key %v is on no queue, and no release will put it back", e.Key)
		}
		if s.schedule.Has(e) {
			found.timed++
		} else if e.Deadline().Earliest() != entry.Never {
			t.Errorf("the deadline of key %v is not scheduled", e.Key)
		}
	}
	if counted := (sums{s.table.Len(), s.policy.Len(), s.schedule.Len(), s.policy.Cost()}); found != counted {
		t.Errorf("the table has %+v; the counts say %+v", found, counted)
	}
}

// RetainAndRelease takes n references to key at once, and then gives them up.
func (c *Cache[K, V]) RetainAndRelease(key K, n int) {
	hash := c.hasher.Sum(key)
	e := c.shards.of(hash).table.Find(key, hash)
	for range n {
		e.Retain()
	}
	for range n {
		e.Release()
	}
}

// Contend does what a crowd of writers at a shard's lock would.
func (c *Cache[K, V]) Contend() {
	s := c.shards.lock(0)
	s.askForSplit()
	s.unlock()
}

// AskForSplit is Contend that leaves the splitting to the lock's next holder.
func (c *Cache[K, V]) AskForSplit() {
	s := c.shards.lock(0)
	s.askForSplit()
	s.mu.Unlock()
}

// Crowded reports whether a lock is crowded if one taking in so many has to wait, and
// then leaves so many others waiting.
func Crowded(oneIn, others int) (crowded bool) {
	var c crowd
	for range others {
		c.arrive()
	}
	for i := range 3 * crowdWindow {
		if i%oneIn == 0 {
			c.arrive()
			crowded = c.leave() || crowded
		}
		c.noteLock()
	}
	return crowded
}
