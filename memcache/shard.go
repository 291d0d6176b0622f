package memcache

import (
	"cmp"
	"sync"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/racy"
	"github.com/larder/larder/memcache/internal/table"
	"github.com/larder/larder/memcache/internal/tally"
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
	// shard's, except in lockAll. Give it up with unlock, which does the chores.
	mu          sync.Mutex
	crowd       crowd
	evictions   int64
	next        policy.Outlook // shared through package racy; zero unless the cache is split
	policy      policy.Policy
	account     budget.Account
	schedule    expiry.Schedule[K, V]
	keys        keyLocks[K]
	neighbour   int // the shard that was last asked for a victim
	expirations int64

	*common[K, V]
	set      *shardSet[K, V]
	replaced bool // set is no longer the cache's
	chores   chores[K, V]
	_        [cacheLine]byte
}

// awaitLock takes s.mu, which was found taken.
func (s *shard[K, V]) awaitLock() {
	s.crowd.arrive()
	s.mu.Lock()
	if s.crowd.leave() {
		s.askForSplit()
	}
}

// askForSplit asks for more shards, if there are enough entries for that.
func (s *shard[K, V]) askForSplit() {
	if n := len(s.set.shards); shardsFor(n*s.table.Len()) >= 2*n {
		s.chores.adjust = true
	}
}

// unlock gives up s.mu, and then does the chores.
func (s *shard[K, V]) unlock() {
	s.account.Settle()
	if s.chores.none() {
		s.mu.Unlock()
		return
	}
	var room [4]finalization[K, V]
	chores := s.chores.take(room[:0])
	s.mu.Unlock()
	s.set.do(chores)
}

// unlockInto gives up s.mu, and leaves the chores to the caller. If later is nil, it
// is unlock.
func (s *shard[K, V]) unlockInto(later *chores[K, V]) {
	if later == nil {
		s.unlock()
		return
	}
	later.takeFrom(&s.chores)
	s.account.Settle()
	s.mu.Unlock()
}

// recordMiss counts a miss, and tells the policy. It needs no lock.
func (s *shard[K, V]) recordMiss(hash uint32) {
	s.tally.Add(tally.Miss)
	if s.monitor.Samples(hash) {
		s.policy.Missed(hash)
	}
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

// insert adds the entry of w, whose key is absent. It reports false, having added
// nothing, if only a sole shard could.
func (s *shard[K, V]) insert(w *write[K, V]) bool {
	e := w.entry
	zone := s.policy.Admit(&e.Header, w.origin)
	if s.account.Full(e.Cost) && s.policy.Len() > 0 && s.schedule.Quiet(w.now) && s.exchange(w, zone) {
		return true
	}
	s.account.Charge(e.Cost)
	if !s.makeRoom(w.now) && s.account.Shared() {
		s.account.Refund(e.Cost)
		return false
	}
	if w.retain {
		s.refs.retain(e)
	}
	s.schedule.Add(e, w.now)
	s.table.Insert(e)
	s.enqueue(e, zone)
	s.lookAhead()
	return true
}

// exchange is the short way into a full cache: the new entry takes over the charge of
// a victim that costs the same and is not in use. With any other victim it makes one
// ordinary step of eviction, and reports false.
func (s *shard[K, V]) exchange(w *write[K, V], zone entry.Place) bool {
	header, from := s.policy.Victim()
	e, victim := w.entry, entry.Of[K, V](header)
	if victim.Cost != e.Cost || !victim.BlockIfUnused() {
		s.evictVictim(header, from)
		return false
	}
	if victim.Deadline() != nil {
		s.schedule.Remove(victim)
	}
	s.policy.Evicted(header, from)
	s.evictions++
	victim.Place = entry.Place(Evicted)

	if w.retain {
		s.refs.retain(e)
	}
	if w.now != 0 {
		s.schedule.Add(e, w.now)
	}
	s.policy.Push(&e.Header, zone)
	s.table.Exchange(victim, e)
	s.lookAhead()
	if s.finalizer.finalize != nil {
		s.finalizeIfReleased(victim)
	}
	return true
}

// update is insert for a key that has the entry old. It may change w.entry to old.
func (s *shard[K, V]) update(old *entry.Entry[K, V], w *write[K, V]) bool {
	e, oldCost := w.entry, old.Cost
	zone := cmp.Or(old.Place.Zone(), entry.Hot)
	if s.account.Shared() && !s.reserve(old, e.Cost) {
		return false
	}
	s.account.Refund(old.Cost)
	s.schedule.Remove(old)
	pointer := s.finalizer.identity(e)
	if pointer != nil {
		old.Freeze() // or its value could change after the comparison
	}
	if pointer != nil && pointer == s.finalizer.identity(old) {
		// Keeping the entry keeps it retained for those who hold the value.
		s.finalizer.disown(e)
		s.policy.Remove(&old.Header)
		old.TakeDeadline(e)
		old.SetCost(e.Cost)
		old.Revise()
		e, w.entry = old, old
	} else {
		e.SetHits(old.Hits())
		e.SetLastUse(old.LastUse())
	}
	if w.retain {
		s.refs.retain(e)
	}
	s.monitor.Updated(e.Hash, oldCost, e.Cost, e.RecordHit(s.monitor.Now()))
	s.account.Charge(e.Cost)
	s.schedule.Add(e, w.now)
	if e != old {
		s.table.Replace(old, e)
		s.policy.Replace(&old.Header, &e.Header)
		s.retire(old, Replaced)
	}
	if e.Place == entry.Unqueued || s.account.Over() || s.account.Oversize(e.Cost) {
		// Off its queue, e cannot be its own victim. It can still expire.
		s.policy.Remove(&e.Header)
		s.makeRoom(w.now)
		if e.Place == entry.Unqueued {
			s.enqueue(e, zone)
		}
	}
	return true
}

func (s *shard[K, V]) remove(e *entry.Entry[K, V], why Reason) {
	shrunk := s.table.Delete(e)
	s.policy.Remove(&e.Header)
	s.schedule.Remove(e)
	s.account.Refund(e.Cost)
	if why != Evicted {
		s.policy.Removed(&e.Header)
	}
	s.retire(e, why)
	if shrunk {
		s.policy.Trim()
		s.chores.adjust = s.chores.adjust || s.account.Shared() && s.table.Len() < minShardEntries/8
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
	if s.account.Shared() {
		racy.Clear(&s.next) // or it could keep e's value from being collected
	}
	e.Place = entry.Place(why)
	s.refs.block(e)
	s.finalizeIfReleased(e)
}

// finalizeIfReleased has unlock finalize a retired entry, unless it is retained
// or that has been done.
func (s *shard[K, V]) finalizeIfReleased(e *entry.Entry[K, V]) {
	if s.finalizer.finalize == nil || e.Place == finalized || s.refs.retained(e) {
		return
	}
	why := Reason(e.Place)
	e.Place = finalized
	if s.finalizer.disown(e) {
		s.chores.finalize = append(s.chores.finalize, finalization[K, V]{e, why})
	}
}
