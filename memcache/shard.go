package memcache

import (
	"cmp"
	"sync"
	"time"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/table"
)

// A shard keeps a hash table, an eviction policy, an expiry schedule and a budget
// in step, under one lock. Its methods need that lock unless they say otherwise.
//
// An entry that is in the table is charged to the budget, and is in the schedule
// if it has a deadline. Between operations it is also queued in the policy,
// unless it is parked: found retained when it had to go. A parked entry is queued
// again when it is released, so no eviction has to step over it twice.
type shard[K comparable, V any] struct {
	cache *Cache[K, V]
	table table.Table[K, V] // readers search it without the lock

	_ [cacheLine]byte

	// mu is taken before any other lock. Give it up with unlock, which runs Finalize.
	mu          sync.Mutex
	_           [cacheLine]byte // so that those who spin on mu do not take its holder's data away
	budget      budget.Budget
	policy      policy.Policy[K, V]
	schedule    expiry.Schedule[K, V]
	pending     []finalization[K, V]
	evictions   int64
	expirations int64
}

// lock takes s.mu. A set holds it for less time than the mutex's own spinning
// sleeps between tries, so trying harder first pays: by 15% with two goroutines
// that keep evicting.
func (s *shard[K, V]) lock() {
	for range 300 {
		if s.mu.TryLock() {
			return
		}
	}
	s.mu.Lock()
}

// unlock gives up s.mu and then finalizes the values that left under it.
func (s *shard[K, V]) unlock() {
	if len(s.pending) == 0 {
		s.mu.Unlock()
		return
	}
	var few [4]finalization[K, V]
	pending := s.pending
	if len(pending) <= len(few) {
		pending = few[:copy(few[:], pending)]
		clear(s.pending)
		s.pending = s.pending[:0]
	} else {
		s.pending = nil
	}
	s.mu.Unlock()
	for _, f := range pending {
		s.cache.finalizer.call(f.entry.Key, f.entry.Value(), f.why)
	}
}

// find returns key's entry, or nil if there is none. It removes an expired one.
func (s *shard[K, V]) find(key K, hash uint32) *entry.Entry[K, V] {
	e := s.table.Find(key, hash)
	if e != nil && s.cache.expired(e) {
		s.remove(e, Expired)
		return nil
	}
	return e
}

// store puts e in the cache and returns the entry that now has its value, with a
// counted reference if retain is set.
func (s *shard[K, V]) store(e *entry.Entry[K, V], retain bool) *entry.Entry[K, V] {
	s.table.Prefetch(s.policy.Prefetch(e.Hash))
	s.cache.finalizer.own(e) // first, or dropping another entry could finalize a pointer that they share
	s.cache.loads.Detach(e.Key)
	if old := s.find(e.Key, e.Hash); old != nil {
		return s.update(old, e, retain)
	}
	s.insert(e, retain)
	return e
}

func (s *shard[K, V]) insert(e *entry.Entry[K, V], retain bool) {
	if retain {
		e.Retain()
	}
	s.policy.Weigh(s.budget.EntriesPerCost())
	zone := s.policy.Admit(e, s.budget.Roomy())
	s.budget.Charge(e.Cost)
	s.makeRoom()
	s.schedule.Set(e, s.cache.ttl)
	s.table.Insert(e)
	s.enqueue(e, zone)
}

func (s *shard[K, V]) update(old, e *entry.Entry[K, V], retain bool) *entry.Entry[K, V] {
	c := s.cache
	zone := cmp.Or(old.Place.Zone(), entry.Hot)
	s.budget.Refund(old.Cost)
	if c.finalizer.samePointer(old, e) {
		// Keeping the entry keeps it retained for those who hold the value.
		c.finalizer.disown(e)
		s.policy.Remove(old)
		old.Cost, e = e.Cost, old
	} else {
		e.SetHits(old.Hits())
	}
	if retain {
		e.Retain()
	}
	e.RecordHit(c.ticks.Now())
	s.budget.Charge(e.Cost)
	s.schedule.Set(e, c.ttl)
	if e != old {
		s.table.Replace(old, e)
		s.policy.Replace(old, e)
		s.retire(old, Replaced)
	}
	if e.Place == entry.Unqueued || s.budget.Over() || s.budget.Oversize(e.Cost) {
		// Off its queue, e cannot be its own victim. It can still expire.
		s.policy.Remove(e)
		s.makeRoom()
		if e.Place == entry.Unqueued {
			s.enqueue(e, zone)
		}
	}
	return e
}

// setTTL gives e a new deadline, or none if ttl is zero.
func (s *shard[K, V]) setTTL(e *entry.Entry[K, V], ttl time.Duration) {
	e.Freeze()
	s.schedule.Set(e, ttl)
}

func (s *shard[K, V]) remove(e *entry.Entry[K, V], why Reason) {
	s.table.Delete(e)
	s.policy.Remove(e)
	s.budget.Refund(e.Cost)
	s.retire(e, why)
}

// clear removes every entry in one step.
func (s *shard[K, V]) clear(why Reason) {
	if s.table.Closed() {
		return
	}
	s.cache.loads.DetachAll()
	s.expire(s.schedule.Len())
	entries := s.table.All()
	if why == Closed {
		s.table.Close()
	} else {
		s.table.Clear()
	}
	s.schedule.Clear()
	s.policy.Reset(&s.cache.ticks)
	s.budget.Clear()
	for e := range entries {
		s.retire(e, why)
	}
}

// retire ends the life of an entry that is in neither the table nor the policy.
func (s *shard[K, V]) retire(e *entry.Entry[K, V], why Reason) {
	switch why {
	case Evicted:
		s.evictions++
	case Expired:
		s.expirations++
	}
	s.schedule.Cancel(e)
	e.Place = entry.Gone | entry.Place(why)
	e.Close()
	s.finalizeIfReleased(e)
}

// finalizeIfReleased has unlock finalize a retired entry, unless it is retained
// or that has been done.
func (s *shard[K, V]) finalizeIfReleased(e *entry.Entry[K, V]) {
	c, why := s.cache, Reason(e.Place.Detail())
	if c.finalizer.finalize == nil || why == 0 || c.refs.retained(e) {
		return
	}
	e.Place = entry.Gone
	if c.finalizer.disown(e) {
		s.pending = append(s.pending, finalization[K, V]{e, why})
	}
}
