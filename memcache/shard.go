package memcache

import (
	"cmp"
	"sync"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/table"
)

// A shard keeps a hash table, an eviction policy, an expiry schedule and an account
// in step, under one lock. Its methods need that lock unless they say otherwise.
//
// An entry that is in the table is charged to the account, and is in the schedule
// if it can expire. Between operations it is also queued in the policy, unless it
// is parked: found retained when it had to go. A parked entry is queued again when
// it is released, so no eviction has to step over it twice.
type shard[K comparable, V any] struct {
	// Readers search the table without the lock. It ends with its count, which so
	// shares a cache line with the lock and the other fields that each set writes.
	table table.Table[K, V]

	// mu is taken before any other lock. Whoever holds it may only try for another
	// shard's, except in lockAll. Give it up with unlock, which runs Finalize.
	mu          sync.Mutex
	contention  contention
	evictions   int64
	account     budget.Account
	policy      policy.Policy[K, V]
	schedule    expiry.Schedule[K, V]
	keys        keyLocks[K]
	neighbour   int // the shard that was last asked for a victim
	expirations int64

	cache    *Cache[K, V]
	set      *shardSet[K, V]
	replaced bool // set is no longer the cache's

	// What unlock has to do.
	pending []finalization[K, V]
	adjust  bool // the number of shards may be wrong
	farOver bool // retained entries hold the cache far above its limits
	_       [cacheLine]byte
}

// lock takes s.mu, and notes whether it had to wait.
func (s *shard[K, V]) lock() {
	free := s.mu.TryLock()
	if !free {
		s.mu.Lock()
	}
	s.noteLock(!free)
}

// noteLock asks for more shards if this one is contended and large enough.
func (s *shard[K, V]) noteLock(waited bool) {
	if s.contention.note(waited) {
		n := len(s.set.shards)
		s.adjust = s.adjust || shardsFor(n*s.table.Len()) >= 2*n
	}
}

// unlock gives up s.mu, and then finalizes the values that left under it.
func (s *shard[K, V]) unlock() {
	if len(s.pending) == 0 && !s.adjust && !s.farOver {
		s.account.Settle()
		s.mu.Unlock()
		return
	}
	var few [4]finalization[K, V]
	pending, adjust, farOver := few[:0], s.adjust, s.farOver
	s.adjust, s.farOver = false, false
	if len(s.pending) > len(few) {
		pending, s.pending = s.pending, nil
	} else {
		pending = append(pending, s.pending...)
		clear(s.pending)
		s.pending = s.pending[:0]
	}
	s.account.Settle()
	s.mu.Unlock()

	c := s.cache
	c.finalizer.callAll(pending)
	if farOver {
		c.log.Once("memcache: retained entries hold the cache far above its limit; is every Ref released?", nil)
	}
	if adjust {
		c.adjustShards(s.set)
	}
}

// unlockInto gives up s.mu, and leaves the finalizing to the caller.
func (s *shard[K, V]) unlockInto(pending *[]finalization[K, V]) {
	if len(s.pending) > 0 {
		*pending = append(*pending, s.pending...)
		s.pending = nil
	}
	s.account.Settle()
	s.mu.Unlock()
}

// find returns key's entry, or nil if there is none. It removes an expired one, so
// nobody else may hold the key's lock.
func (s *shard[K, V]) find(key K, hash uint32) *entry.Entry[K, V] {
	e := s.table.Find(key, hash)
	if e != nil && expire(e) {
		s.remove(e, Expired)
		return nil
	}
	return e
}

// prefetch starts the cache misses of adding a key with this hash, and of evicting
// another for it, so that they overlap.
func (s *shard[K, V]) prefetch(hash uint32) {
	victim := s.policy.Prefetch(hash)
	s.table.Prefetch(victim)
}

// written follows each write of a key, even one that changes no entry, and makes
// the loads that began before it count for nothing.
func (s *shard[K, V]) written(key K) {
	s.cache.absences.forget(key)
	s.cache.loads.Detach(key)
}

// insert adds the entry of w, whose key is absent. It reports false, having added
// nothing, if only a sole shard could.
func (s *shard[K, V]) insert(w *write[K, V]) bool {
	c, e := s.cache, w.entry
	s.policy.Weigh(s.account.EntriesPerCost()) // the mean cost changes with each set
	zone := s.policy.Admit(e, s.account.Roomy())
	s.account.Charge(e.Cost)
	if !s.makeRoom(w.now) && s.account.Shared() {
		s.account.Refund(e.Cost)
		return false
	}
	if c.monitor.Samples(e.Hash) && !s.account.Oversize(e.Cost) {
		c.monitor.Added(e.Hash, e.Cost, w.restored)
	}
	if w.retain {
		c.refs.retain(e)
	}
	s.schedule.Add(e, w.now)
	s.table.Insert(e)
	s.enqueue(e, zone)
	return true
}

// update is insert for a key that has the entry old. It may change w.entry to old.
func (s *shard[K, V]) update(old *entry.Entry[K, V], w *write[K, V]) bool {
	c, e := s.cache, w.entry
	zone := cmp.Or(old.Place.Zone(), entry.Hot)
	if s.account.Shared() && !s.reserve(old, e.Cost) {
		return false
	}
	s.account.Refund(old.Cost)
	s.schedule.Remove(old)
	pointer := c.finalizer.identity(e)
	if pointer != nil {
		old.Freeze() // or its value could change after the comparison
	}
	if pointer != nil && pointer == c.finalizer.identity(old) {
		// Keeping the entry keeps it retained for those who hold the value.
		c.finalizer.disown(e)
		s.policy.Remove(old)
		old.TakeDeadline(e)
		old.SetCost(e.Cost)
		e, w.entry = old, old
	} else {
		e.SetHits(old.Hits())
		e.SetLastUse(old.LastUse())
	}
	if w.retain {
		c.refs.retain(e)
	}
	c.recordSet(e, e.Cost)
	s.account.Charge(e.Cost)
	s.schedule.Add(e, w.now)
	if e != old {
		s.table.Replace(old, e)
		s.policy.Replace(old, e)
		s.retire(old, Replaced)
	}
	if e.Place == entry.Unqueued || s.account.Over() || s.account.Oversize(e.Cost) {
		// Off its queue, e cannot be its own victim. It can still expire.
		s.policy.Remove(e)
		s.makeRoom(w.now)
		if e.Place == entry.Unqueued {
			s.enqueue(e, zone)
		}
	}
	return true
}

func (s *shard[K, V]) remove(e *entry.Entry[K, V], why Reason) {
	c := s.cache
	shrunk := s.table.Delete(e)
	s.policy.Remove(e)
	s.schedule.Remove(e)
	s.account.Refund(e.Cost)
	if why != Evicted && c.monitor.Samples(e.Hash) {
		c.monitor.Removed(e.Hash)
	}
	s.retire(e, why)
	if shrunk {
		s.policy.Trim()
		s.adjust = s.adjust || s.account.Shared() && s.table.Len() < minShardEntries/8
	}
}

// finalized is the Place of an entry that has left the cache and needs nothing
// more. Until then, such an entry has the Reason for its Place.
const finalized entry.Place = entry.MaxDetail

// gone reports whether e has left the cache.
func gone[K comparable, V any](e *entry.Entry[K, V]) bool {
	return e.Place.Zone() == entry.Unqueued && e.Place != entry.Unqueued
}

// retire ends the life of an entry that is in none of the shard's parts.
func (s *shard[K, V]) retire(e *entry.Entry[K, V], why Reason) {
	switch why {
	case Evicted:
		s.evictions++
	case Expired:
		s.expirations++
	}
	e.Place = entry.Place(why)
	s.cache.refs.block(e)
	s.finalizeIfReleased(e)
}

// finalizeIfReleased has unlock finalize a retired entry, unless it is retained
// or that has been done.
func (s *shard[K, V]) finalizeIfReleased(e *entry.Entry[K, V]) {
	c := s.cache
	if c.finalizer.finalize == nil || e.Place == finalized || c.refs.retained(e) {
		return
	}
	why := Reason(e.Place)
	e.Place = finalized
	if c.finalizer.disown(e) {
		s.pending = append(s.pending, finalization[K, V]{e, why})
	}
}
