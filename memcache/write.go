package memcache

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/policy"
)

// Set stores value under key, replacing any value that was there, and evicts
// other entries as the limits require. The cost is in whatever unit
// [Options.MaxCost] is, and may be zero.
//
// From a successful Set on, the value is the cache's to finalize; after an
// error it is still the caller's. A value that costs more than MaxCost, or to
// which [Options.TTLFunc] gives no life, is finalized at once, and the key's old
// value goes all the same.
func (c *Cache[K, V]) Set(key K, value V, cost int64) error {
	hash := c.hasher.Sum(key)
	s := c.shards.of(hash)
	// Even if it finds nothing, this brings the bucket in before the lock is taken.
	e := s.table.Find(key, hash)
	if e == nil {
		s.policy.PrefetchAdmission(hash)
		if len(s.set.shards) > 1 {
			s.prefetchEviction()
		}
	}
	var w write[K, V]
	if c.lives.timed.Load() {
		life := c.lives.of(key, value)
		if e != nil && c.overwrites && c.overwrite(e, value, cost, life, false) {
			return nil
		}
		w = newWrite(key, hash, value, cost, life)
	} else {
		if e != nil && c.overwrites && c.overwriteUntimed(e, value, cost) {
			return nil
		}
		w.entry = entry.New(key, hash, value, cost)
	}
	if err := c.set(&w); err != nil {
		return withKey("Set", key, err)
	}
	return nil
}

// SetAndRetain is [Cache.Set] and [Cache.GetAndRetain] in one step. A value
// that costs more than MaxCost stays for as long as it is retained, and takes
// no room from the others.
func (c *Cache[K, V]) SetAndRetain(key K, value V, cost int64) (Ref[V], error) {
	w := newWrite(key, c.hasher.Sum(key), value, cost, c.lives.of(key, value))
	w.retain = true
	if err := c.set(&w); err != nil {
		return Ref[V]{}, withKey("SetAndRetain", key, err)
	}
	return c.refs.ticketFor(w.entry), nil
}

// SetIfAbsent is [Cache.Set], unless key has a value. It then returns that value,
// unretained, and counts as a use of it; the given value is still the caller's.
// Otherwise it returns the given value, which is now the cache's, and true.
func (c *Cache[K, V]) SetIfAbsent(key K, value V, cost int64) (actual V, stored bool, err error) {
	hash := c.hasher.Sum(key)
	if err := cmp.Or(checkNotNegative("the cost", cost), checkKey(key)); err != nil {
		return actual, false, withKey("SetIfAbsent", key, err)
	}
	e := c.shards.of(hash).table.Find(key, hash)
	if e != nil && c.lives.use(e.Deadline()) {
		c.recordHit(e)
		return e.Value(), false, nil
	}
	w := newWrite(key, hash, value, cost, c.lives.of(key, value))
	s := c.shards.lock(hash).awaitKey(&w)
	if s.set.closed {
		s.unlock()
		return actual, false, withKey("SetIfAbsent", key, ErrClosed)
	}
	if e := s.find(key, hash); e != nil {
		c.lives.use(e.Deadline())
		c.recordHit(e)
		actual = e.Value()
		s.unlock()
		return actual, false, nil
	}
	s.store(nil, &w).unlock()
	c.pollMemory()
	return value, true, nil
}

// A write is a new entry on its way into the cache.
type write[K comparable, V any] struct {
	entry   *entry.Entry[K, V] // once stored, whichever entry has the value
	now     int64              // zero if the entry has no deadline
	expired bool               // its life is over already
	retain  bool               // the writer wants a counted reference
	origin  policy.Origin
}

func newWrite[K comparable, V any](key K, hash uint32, value V, cost int64, life entry.Life) write[K, V] {
	if life.Now == 0 {
		return write[K, V]{entry: entry.New(key, hash, value, cost)}
	}
	return write[K, V]{entry: entry.NewTimed(key, hash, value, cost, life), now: life.Now, expired: life.Over()}
}

// set stores w whatever its key has.
func (c *Cache[K, V]) set(w *write[K, V]) error {
	e := w.entry
	if e.Cost < 0 {
		return checkNotNegative("the cost", e.Cost)
	}
	if err := checkKey(e.Key); err != nil {
		return err
	}
	s := c.shards.lock(e.Hash)
	if s.mayHaveLockedKeys() {
		s = s.awaitKey(w)
	}
	if s.set.closed {
		s.unlock()
		return ErrClosed
	}
	if c.finalizer.countsOwners() {
		c.finalizer.own(e) // first, or removing an expired entry could finalize a pointer that they share
	}
	s.storeOwned(s.find(e.Key, e.Hash), w).unlock()
	c.pollMemory()
	return nil
}

// store puts w in the place of old, which may be nil. It returns the key's shard,
// locked, which is no longer s if the cache had to be merged.
func (s *shard[K, V]) store(old *entry.Entry[K, V], w *write[K, V]) *shard[K, V] {
	s.finalizer.own(w.entry)
	return s.storeOwned(old, w)
}

// storeOwned is store for an entry that the finalizer has counted.
func (s *shard[K, V]) storeOwned(old *entry.Entry[K, V], w *write[K, V]) *shard[K, V] {
	done := true
	switch {
	case w.expired:
		if old != nil {
			s.remove(old, Replaced)
		}
		s.discardOwned(w, Expired)
	case s.account.Shared() && s.account.Outweighs(w.entry.Cost):
		done = false
	case old == nil:
		done = s.insert(w)
	default:
		done = s.update(old, w)
	}
	if !done {
		return s.mergeAndStore(old, w)
	}
	if s.loading.Load() {
		s.written(w.entry.Key)
	}
	return s
}

// mergeAndStore is storeOwned for a write that only a sole shard can take. It has
// to give up the shard's lock to take them all, so it holds the key's meanwhile.
func (s *shard[K, V]) mergeAndStore(old *entry.Entry[K, V], w *write[K, V]) *shard[K, V] {
	d, key, hash := s.set.owner, w.entry.Key, w.entry.Hash
	if old != nil {
		old.Freeze()
	}
	s.keys.take(key)
	var later chores[K, V]
	s.unlockInto(&later)
	s = &d.merged(d.lockAll()).shards[0]
	s.chores.takeFrom(&later)
	if why := s.keys.free(key); why != 0 {
		s.discardOwned(w, why)
		return s
	}
	return s.storeOwned(s.table.Find(key, hash), w)
}

// discard finalizes the value of a write that is not to be kept, once the
// reference that w asks for has been released.
func (s *shard[K, V]) discard(w *write[K, V], why Reason) {
	s.finalizer.own(w.entry)
	s.discardOwned(w, why)
}

func (s *shard[K, V]) discardOwned(w *write[K, V], why Reason) {
	if w.retain {
		s.refs.retain(w.entry)
	}
	s.retire(w.entry, why)
}

// overwrite stores value in e, with no allocation and no lock, and reports true.
// It does so only if the cost stays the same, no deadline comes forward, and
// nobody retains the old value. If the value is computed, it also ends that.
func (c *Cache[K, V]) overwrite(e *entry.Entry[K, V], value V, cost int64, life entry.Life, computed bool) bool {
	if !e.BeginWrite() {
		return false
	}
	// Whoever retains e from now on will wait for the new value.
	d := e.Deadline()
	if e.Cost != cost || e.Computing() != computed || c.refs.referenced(e) ||
		(d == nil) != (life.Now == 0) || d != nil && !d.Renew(life) {
		e.EndWrite()
		return false
	}
	old := e.Swap(value)
	if computed {
		e.EndCompute()
	}
	e.EndWrite()
	c.overwritten(e, old, cost)
	return true
}

// overwriteUntimed is overwrite for a set with no deadline. The short way, which it tries
// first, takes a quarter fewer instructions.
func (c *Cache[K, V]) overwriteUntimed(e *entry.Entry[K, V], value V, cost int64) bool {
	old, ok := e.Overwrite(value, cost)
	if !ok {
		return c.overwrite(e, value, cost, entry.Life{}, false)
	}
	c.overwritten(e, old, cost)
	return true
}

// overwritten does what is left when a value has taken the place of old in e.
func (c *Cache[K, V]) overwritten(e *entry.Entry[K, V], old V, cost int64) {
	if age := e.RecordHit(c.monitor.Now()); age != 0 {
		c.monitor.Updated(e.Hash, cost, cost, age)
	}
	if c.finalizer.finalize != nil {
		c.finalizer.call(e.Key, old, Replaced)
	}
	c.pollMemory()
}
