package memcache

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/entry"
)

// Set stores value under key, replacing any value that was there, and evicts
// other entries as the limits require. The cost is in whatever unit
// [Options.MaxCost] is, and may be zero.
//
// From a successful Set on, the value is the cache's to finalize; after an
// error it is still the caller's. A value that costs more than MaxCost is
// finalized at once.
func (c *Cache[K, V]) Set(key K, value V, cost int64) error {
	hash := c.hasher.Sum(key)
	// Even if it finds nothing, this brings the bucket in before the lock is taken.
	e := c.shard.table.Find(key, hash)
	if e != nil && c.overwrites && c.overwrite(e, value, cost) {
		return nil
	}
	_, err := c.store(c.newEntry(key, hash, value, cost), false)
	return withKey("Set", key, err)
}

// SetAndRetain is [Cache.Set] and [Cache.GetAndRetain] in one step. A value
// that costs more than MaxCost stays for as long as it is retained, and takes
// no room from the others.
func (c *Cache[K, V]) SetAndRetain(key K, value V, cost int64) (Ref[V], error) {
	e, err := c.store(c.newEntry(key, c.hasher.Sum(key), value, cost), true)
	if err != nil {
		return Ref[V]{}, withKey("SetAndRetain", key, err)
	}
	return c.refs.ticketFor(e), nil
}

func (c *Cache[K, V]) store(e *entry.Entry[K, V], retain bool) (*entry.Entry[K, V], error) {
	if e.Cost < 0 {
		return nil, checkNotNegative("the cost", e.Cost)
	}
	s := c.lock()
	if err := c.checkUse(e.Key); err != nil {
		s.unlock()
		return nil, err
	}
	e = s.store(e, retain)
	s.unlock()
	c.pollMemory()
	return e, nil
}

func (c *Cache[K, V]) newEntry(key K, hash uint32, value V, cost int64) *entry.Entry[K, V] {
	if c.ttl > 0 {
		return entry.NewTimed(key, hash, value, cost)
	}
	return entry.New(key, hash, value, cost)
}

// overwrite stores value in e, with no allocation and no lock, and reports true.
// It does so only if nothing else changes and nobody retains the old value.
func (c *Cache[K, V]) overwrite(e *entry.Entry[K, V], value V, cost int64) bool {
	if !e.BeginWrite() {
		return false
	}
	// Whoever retains e from now on will wait for the new value.
	if e.Cost != cost || c.refs.retained(e) {
		e.EndWrite()
		return false
	}
	old := e.Swap(value)
	e.EndWrite()
	e.RecordHit(c.ticks.Now())
	if c.finalizer.finalize != nil {
		c.finalizer.call(e.Key, old, Replaced)
	}
	return true
}

// Remove takes key out of the cache, or returns [ErrNotFound]. If its value is
// retained, the holders may go on using it, and the last to release it has it
// finalized. Either way, a load of key that is under way will not be kept.
func (c *Cache[K, V]) Remove(key K) error {
	hash := c.hasher.Sum(key)
	s := c.lock()
	defer s.unlock()
	c.loads.Detach(key)
	e := s.find(key, hash)
	if e == nil {
		return withKey("Remove", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	s.remove(e, Removed)
	return nil
}

// RemoveAll removes every key in one step, as [Cache.Remove] does one.
func (c *Cache[K, V]) RemoveAll() {
	s := c.lock()
	defer s.unlock()
	s.clear(Removed)
}
