package memcache

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/entry"
)

// Remove takes key out of the cache, or returns [ErrNotFound]. If its value is
// retained, the holders may go on using it, and the last to release it has it
// finalized. Either way, a load of key that is under way will not be kept, and a
// [Loader] forgets that it did not find key.
func (c *Cache[K, V]) Remove(key K) error {
	hash := c.hasher.Sum(key)
	s := c.lockKey(key, hash)
	defer s.unlock()
	e := s.find(key, hash)
	s.delete(key, hash, e)
	if e == nil {
		return withKey("Remove", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	return nil
}

// delete removes key, whose entry is e or nil, because a caller asked for that.
func (s *shard[K, V]) delete(key K, hash uint32, e *entry.Entry[K, V]) {
	if e != nil {
		s.remove(e, Removed)
	} else if s.cache.monitor.Samples(hash) {
		s.cache.monitor.Removed(hash)
	}
	s.written(key)
}

// RemoveFunc removes the entries for which f returns true, one by one, and returns
// how many. It visits them as [Cache.All] does: f runs with no lock held and its
// value retained. A key that is set again after f has seen it stays.
//
// No load that is under way will be kept, since f cannot be asked about its value.
// A nil f removes nothing.
func (c *Cache[K, V]) RemoveFunc(f func(K, V) bool) int {
	if f == nil {
		return 0
	}
	set := c.lockAll()
	c.loads.DetachAll()
	set.unlock()
	removed := 0
	for e := range c.retainEach(c.shards.Load().entries()) {
		if f(e.Key, e.Value()) && c.removeEntry(e) {
			removed++
		}
	}
	return removed
}

// removeEntry reports whether e was still in the cache.
func (c *Cache[K, V]) removeEntry(e *entry.Entry[K, V]) bool {
	s := c.lockKey(e.Key, e.Hash)
	defer s.unlock()
	if s.find(e.Key, e.Hash) != e {
		return false
	}
	s.delete(e.Key, e.Hash, e)
	return true
}

// RemoveAll removes every key in one step, as [Cache.Remove] does one.
func (c *Cache[K, V]) RemoveAll() { c.clear(Removed) }

// Close empties the cache, ends the refreshes of its Loaders, and makes later
// calls fail with [ErrClosed], or miss. Values that are not retained are finalized
// before it returns, unless another goroutine has already begun to; the others are
// finalized as they are released. Close may be repeated, and always returns nil.
func (c *Cache[K, V]) Close() error {
	c.clear(Closed)
	return nil
}

func (c *Cache[K, V]) clear(why Reason) {
	old := c.lockAll()
	if old.closed {
		old.unlock()
		return
	}
	old.expireAll()
	for s := range old.all() {
		s.schedule.Clear()
		s.keys.noteCleared(why)
	}
	set := c.newShards(1)
	defer set.unlock()
	set.closed = why == Closed
	c.replaceShards(old, set)
	c.monitor.Stop()
	c.absences.forgetAll()
	c.loads.DetachAll()
	if set.closed {
		c.follower.Follow(false)
		c.refreshes.close()
	}
	for e := range old.entries() {
		if c.computes.Load() {
			set.shards[0].noticeCompute(e, why)
		}
		set.shards[0].retire(e, why)
	}
}
