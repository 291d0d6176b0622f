package memcache

import (
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// expirySteps bounds the search for an expired entry to take in place of a victim.
const expirySteps = 8

// makeRoom evicts until the limits hold, and reports false if it runs out of
// entries that are not retained. Expired entries go first. The time may be zero
// if the caller has not read the clock.
func (s *shard[K, V]) makeRoom(now int64) bool {
	for s.account.Over() {
		if s.schedule.Len() > 0 {
			if now == 0 {
				now = expiry.Now()
			}
			if s.expireOne(now) {
				continue
			}
		}
		if !s.evictSomewhere() {
			return false
		}
	}
	return true
}

// reserve borrows what a shared account needs to replace old by an entry of the
// given cost, and reports whether it could. It leaves old in the table.
func (s *shard[K, V]) reserve(old *entry.Entry[K, V], cost int64) bool {
	zone := old.Place.Zone()
	s.account.Refund(old.Cost)
	s.account.Charge(cost)
	fits := !s.account.Over()
	if !fits {
		s.policy.Remove(&old.Header)
		for !fits && s.evictSomewhere() {
			fits = !s.account.Over()
		}
		if zone != entry.Unqueued {
			s.policy.Push(&old.Header, zone)
		}
	}
	s.account.Refund(cost)
	s.account.Charge(old.Cost)
	return fits
}

// evictSomewhere takes one step toward the limits, and reports false if it finds
// none to take. A shard with less than its fair part turns to a neighbour, which
// keeps the shards level.
func (s *shard[K, V]) evictSomewhere() bool {
	if !s.account.Shared() || s.policy.Len() > 0 && !s.account.Lean() {
		return s.evictOne()
	}
	shards := s.set.shards
	for tries := range 2 * len(shards) {
		if tries == 2 && s.policy.Len() > 0 {
			break
		}
		s.neighbour = (s.neighbour + 1) % len(shards)
		other := &shards[s.neighbour]
		if other == s || !other.mu.TryLock() {
			continue
		}
		evicted := (s.policy.Len() == 0 || !other.account.Lean()) && other.evictOne()
		other.unlockInto(&s.chores)
		if evicted {
			return true
		}
	}
	return s.evictOne()
}

// evictOne evicts or parks the policy's victim, and reports false if there is none.
func (s *shard[K, V]) evictOne() bool {
	if s.policy.Len() == 0 {
		return false
	}
	s.evictVictim(s.policy.Victim())
	return true
}

func (s *shard[K, V]) evictVictim(victim *entry.Header, from entry.Place) {
	if s.evictOrPark(entry.Of[K, V](victim)) {
		s.policy.Evicted(victim, from)
	}
}

// enqueue queues e, for which room has been made. If e is retained and the limits
// still do not hold, it is parked instead, so that its release restores them.
func (s *shard[K, V]) enqueue(e *entry.Entry[K, V], zone entry.Place) {
	if s.account.Oversize(e.Cost) {
		if !s.evictOrPark(e) {
			s.chores.farOver = s.account.FarOver()
		}
		return
	}
	if s.account.Over() {
		s.chores.farOver = s.account.FarOver()
		s.refs.park(e)
		if s.refs.retained(e) {
			return
		}
	}
	e.Unpark()
	s.policy.Push(&e.Header, zone)
}

// evictOrPark evicts e, which is not queued, and reports true. If e is retained,
// it parks e instead.
func (s *shard[K, V]) evictOrPark(e *entry.Entry[K, V]) bool {
	s.refs.block(e)
	if s.refs.retained(e) {
		s.refs.park(e)
		return false
	}
	s.remove(e, Evicted)
	return true
}

// released does what was put off because e was retained.
func (s *shard[K, V]) released(e *entry.Entry[K, V]) {
	switch {
	case gone(e):
		s.finalizeIfReleased(e)
	case e.Place == entry.Unqueued && !s.refs.retained(e):
		s.enqueue(e, entry.Hot) // it has just been in use
		s.makeRoom(0)
	}
}
