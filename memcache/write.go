package memcache

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/racy"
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
	if e := c.table.Load().find(key, hash); e != nil && c.overwrites && c.overwrite(e, value, cost) {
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
	return c.countedRef(e), nil
}

func (c *Cache[K, V]) store(e *entry[K, V], retain bool) (*entry[K, V], error) {
	if e.cost < 0 {
		return nil, checkNotNegative("the cost", e.cost)
	}
	c.lockEagerly()
	defer c.unlock()
	if err := c.checkUse(e.key); err != nil {
		return nil, err
	}
	return c.storeLocked(e, retain), nil
}

// lockEagerly takes c.mu. A set holds it for less time than the mutex's own
// spinning sleeps between tries, so trying harder first pays: by 15% with two
// goroutines that keep evicting.
func (c *Cache[K, V]) lockEagerly() {
	for range 300 {
		if c.mu.TryLock() {
			return
		}
	}
	c.mu.Lock()
}

func (c *Cache[K, V]) newEntry(key K, hash uint32, value V, cost int64) *entry[K, V] {
	var e *entry[K, V]
	if c.ttl > 0 {
		e = newTimedEntry[K, V]()
	} else {
		e = new(entry[K, V])
	}
	e.key, e.value, e.cost, e.hash = key, value, cost, hash
	return e
}

// storeLocked puts e in the cache and returns the entry that now has its value,
// with a counted reference if retain is set.
func (c *Cache[K, V]) storeLocked(e *entry[K, V], retain bool) *entry[K, V] {
	c.prefetchLocked(e.hash)
	c.ownLocked(e) // first, or dropping another entry could finalize a pointer that they share
	c.loads.Detach(e.key)
	c.pollMemoryLocked()
	old := c.findLocked(e.key, e.hash)
	if old == nil {
		c.insertLocked(e, retain)
		return e
	}
	return c.updateLocked(old, e, retain)
}

// prefetchLocked overlaps the cache misses of admitting a key and of evicting
// the likeliest victim.
func (c *Cache[K, V]) prefetchLocked(hash uint32) {
	c.policy.history.prefetch(hash)
	if q := &c.policy.cold; q.len > 0 {
		victim := q.front().hash
		c.policy.history.prefetch(victim)
		c.table.Load().prefetch(victim)
	}
}

func (c *Cache[K, V]) insertLocked(e *entry[K, V], retain bool) {
	if retain {
		e.counted()
	}
	c.weighLocked()
	q := c.policy.admit(e, c.roomyLocked())
	c.chargeLocked(e)
	c.makeRoomLocked()
	c.scheduleLocked(e, c.ttl)
	c.resizeLocked()
	c.table.Load().insert(e)
	c.enqueueLocked(e, q)
}

func (c *Cache[K, V]) updateLocked(old, e *entry[K, V], retain bool) *entry[K, V] {
	q := c.policy.queueOf(old.place)
	c.refundLocked(old)
	if c.samePointer(old, e) {
		// Keeping the entry keeps it retained for those who hold the value.
		c.disownLocked(e)
		c.dequeueLocked(old)
		old.cost, e = e.cost, old
	} else {
		e.hits = racy.Load(&old.hits)
	}
	if retain {
		e.counted()
	}
	e.touch(c.clock.now())
	c.chargeLocked(e)
	c.scheduleLocked(e, c.ttl)
	if e != old {
		c.table.Load().replace(old, e)
		if q != nil {
			q.replace(old, e)
		}
		c.retireLocked(old, Replaced)
	}
	if e.place == aside || c.overLocked() || c.limit.refuses(e.cost) {
		// Off its queue, e cannot be its own victim. It can still expire.
		c.dequeueLocked(e)
		if c.makeRoomLocked(); e.place == aside {
			c.enqueueLocked(e, cmp.Or(q, &c.policy.hot))
		}
	}
	return e
}

// Remove takes key out of the cache, or returns [ErrNotFound]. If its value is
// retained, the holders may go on using it, and the last to release it has it
// finalized. Either way, a load of key that is under way will not be kept.
func (c *Cache[K, V]) Remove(key K) error {
	hash := c.hasher.Sum(key)
	c.mu.Lock()
	defer c.unlock()
	c.loads.Detach(key)
	e := c.findLocked(key, hash)
	if e == nil {
		return withKey("Remove", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	c.removeLocked(e, Removed)
	return nil
}

// RemoveAll removes every key in one step, as [Cache.Remove] does one.
func (c *Cache[K, V]) RemoveAll() {
	c.mu.Lock()
	defer c.unlock()
	c.clearLocked(Removed)
}

func (c *Cache[K, V]) removeLocked(e *entry[K, V], why Reason) {
	c.table.Load().delete(e)
	c.dequeueLocked(e)
	c.refundLocked(e)
	c.retireLocked(e, why)
	c.resizeLocked()
}

func (c *Cache[K, V]) clearLocked(why Reason) {
	if c.closed() {
		return
	}
	c.loads.DetachAll()
	c.expireLocked(len(c.expiry.heap))
	empty := newTable[K, V](0)
	empty.closed = why == Closed
	old := c.table.Swap(empty)
	c.expiry.reset()
	c.policy.reset(&c.clock)
	c.used, c.oversize = usage{}, usage{}
	for e := range old.all() {
		c.retireLocked(e, why)
	}
}

func (c *Cache[K, V]) dequeueLocked(e *entry[K, V]) {
	if q := c.policy.queueOf(e.place); q != nil {
		q.remove(e)
	}
}

func (c *Cache[K, V]) resizeLocked() {
	if t, n := c.table.Load(), c.lenLocked(); !t.suits(n) {
		c.table.Store(t.resized(n))
	}
}
