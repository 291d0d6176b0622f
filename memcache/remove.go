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
	s := c.shards.lockKey(key, hash)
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
	} else {
		s.policy.RemovedAbsent(hash)
	}
	s.written(key)
}

// RemoveFunc removes the entries for which f returns true, one by one, and returns
// how many. It visits them as [Cache.All] does: f runs with no lock held and its
// value retained. A key that is set again after f has seen it stays.
//
// No load that is under way will be kept, since f cannot be asked about its value,
// and a [Loader] forgets the keys that it did not find. A nil f removes nothing.
func (c *Cache[K, V]) RemoveFunc(f func(K, V) bool) int {
	if f == nil {
		return 0
	}
	set := c.shards.lockAll()
	c.loads.DetachAll()
	c.absences.forgetAll()
	set.unlock()
	removed := 0
	for e := range c.shards.retainEach(c.shards.current.Load().entries()) {
		seen := sight(e)
		if f(e.Key, e.Value()) && c.shards.removeSighted(seen) {
			removed++
		}
	}
	return removed
}

// RemoveAll removes every key in one step, as [Cache.Remove] does one.
func (c *Cache[K, V]) RemoveAll() { c.shards.clear(Removed).unlock() }

// Close empties the cache, ends the refreshes of its Loaders, and makes later
// calls fail with [ErrClosed], or miss. Values that are not retained are finalized
// before it returns, unless another goroutine has already begun to; the others are
// finalized as they are released. Close does not wait for loads: their callers are
// served, and the values are then finalized. It may be repeated, and always returns nil.
func (c *Cache[K, V]) Close() error {
	set := c.shards.clear(Closed)
	defer set.unlock()
	c.follower.Follow(false)
	c.refreshes.close()
	return nil
}

// A sighting is an entry as somebody saw it, while it was retained or frozen. Setting the
// same pointer again keeps the entry, so that alone does not show a key to be unchanged.
type sighting[K comparable, V any] struct {
	entry   *entry.Entry[K, V]
	version uint8
}

// sight takes nil too.
func sight[K comparable, V any](e *entry.Entry[K, V]) sighting[K, V] {
	if e == nil {
		return sighting[K, V]{}
	}
	e.Value() // waits for an overwrite that is under way
	return sighting[K, V]{e, e.Version()}
}

// removeSighted removes an entry, and reports true, unless its key has changed since.
func (d *directory[K, V]) removeSighted(seen sighting[K, V]) bool {
	e := seen.entry
	s := d.lockKey(e.Key, e.Hash)
	defer s.unlock()
	if sight(s.find(e.Key, e.Hash)) != seen {
		return false
	}
	s.delete(e.Key, e.Hash, e)
	return true
}

// clear empties the cache, unless it is closed, and returns its shards, locked.
func (d *directory[K, V]) clear(why Reason) *shardSet[K, V] {
	old := d.lockAll()
	if old.closed {
		return old
	}
	old.expireAll()
	for s := range old.all() {
		s.schedule.Clear()
		s.keys.noteCleared(why)
	}
	set := d.newShards(1)
	set.closed = why == Closed
	d.replaceShards(old, set)
	d.monitor.Stop()
	d.absences.forgetAll()
	d.loads.DetachAll()
	for e := range old.entries() {
		if d.computes.Load() {
			set.shards[0].noticeCompute(e, why)
		}
		set.shards[0].retire(e, why)
	}
	return set
}
