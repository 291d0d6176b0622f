package memcache

import (
	"cmp"
	"time"
	"weak"

	"github.com/larder/larder/memcache/internal/entry"
)

// The timer expires this many entries at a time, and then lets writers in.
const expiryBatch = 256

// SetTTL makes key expire ttl from now, or never if ttl is zero, until it is
// next set. It returns [ErrNotFound] if key is not in the cache.
func (c *Cache[K, V]) SetTTL(key K, ttl time.Duration) error {
	if err := checkNotNegative("the TTL", ttl); err != nil {
		return withKey("SetTTL", key, err)
	}
	hash := c.hasher.Sum(key)
	s := c.lock()
	defer s.unlock()
	e := s.find(key, hash)
	if e == nil {
		return withKey("SetTTL", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	s.setTTL(e, ttl)
	return nil
}

// expired reports whether e's deadline has passed. Without the lock, true is only
// a hint, since SetTTL may be moving the deadline.
func (c *Cache[K, V]) expired(e *entry.Entry[K, V]) bool {
	d := e.Deadline()
	return d != nil && d.At.Load() <= c.clock.Now()
}

// expire removes up to n expired entries and reports whether there were n.
func (s *shard[K, V]) expire(n int) bool {
	for range n {
		e := s.schedule.Due()
		if e == nil {
			return false
		}
		s.remove(e, Expired)
	}
	return true
}

// expirer returns what the timer of c runs. It holds c weakly, so that the timer
// does not keep a dropped cache alive.
func expirer[K comparable, V any](c *Cache[K, V]) func() {
	self := weak.Make(c)
	return func() {
		c := self.Value()
		for more := c != nil; more; {
			s := c.lock()
			more = s.expire(expiryBatch)
			s.schedule.Rearm() // even if there is more, in case Finalize holds this goroutine up
			s.unlock()
		}
	}
}
