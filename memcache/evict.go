package memcache

import (
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
)

// makeRoom evicts until the limits hold or every entry is retained. Expired
// entries go first.
func (s *shard[K, V]) makeRoom() {
	for s.budget.Over() && s.policy.Len() > 0 {
		if s.expire(1) {
			continue
		}
		e, from := s.policy.Victim()
		if s.evictOrPark(e) {
			s.policy.Evicted(e, from)
		}
	}
}

// enqueue queues e, for which room has been made. If e is retained and the limits
// still do not hold, it is parked instead, so that its release restores them.
func (s *shard[K, V]) enqueue(e *entry.Entry[K, V], zone entry.Place) {
	if s.budget.Oversize(e.Cost) {
		s.evictOrPark(e)
		return
	}
	if s.budget.Over() {
		e.Park()
		if s.cache.refs.retained(e) {
			return
		}
	}
	e.Unpark()
	s.policy.Push(e, zone)
}

// evictOrPark evicts e, which is not queued, and reports true. If e is retained,
// it parks e instead.
func (s *shard[K, V]) evictOrPark(e *entry.Entry[K, V]) bool {
	e.Close()
	if s.cache.refs.retained(e) {
		e.Park()
		return false
	}
	s.remove(e, Evicted)
	return true
}

// released does what was put off because e was retained.
func (s *shard[K, V]) released(e *entry.Entry[K, V]) {
	switch e.Place.Zone() {
	case entry.Gone:
		s.finalizeIfReleased(e)
	case entry.Unqueued:
		if !s.cache.refs.retained(e) {
			s.enqueue(e, entry.Hot) // it has just been in use
			s.makeRoom()
		}
	}
}

// setLimit changes the limit and evicts what no longer fits.
func (s *shard[K, V]) setLimit(l budget.Limit) {
	if s.budget.SetLimit(l) {
		s.recount()
	}
	s.makeRoom()
}

// recount charges every entry anew, and evicts the oversize ones so that they
// push nothing else out.
func (s *shard[K, V]) recount() {
	s.budget.Clear()
	var oversize []*entry.Entry[K, V]
	for e := range s.table.All() {
		s.budget.Charge(e.Cost)
		if s.budget.Oversize(e.Cost) {
			oversize = append(oversize, e)
		}
	}
	for _, e := range oversize {
		s.policy.Remove(e)
		s.evictOrPark(e)
	}
}
