package memcache

import (
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// An Op tells [Cache.Compute] what to do with its key.
type Op uint8

// The things that Compute can do.
const (
	Keep   Op = iota // leave the key as it is, present or not, and ignore the returned value
	Store            // set the key to the returned value
	Delete           // remove the key, and ignore the returned value
)

// Compute changes key in one atomic step. It calls f once, with the key's value if
// there is one, and does what f returns. It returns the key's value afterwards,
// unretained, and whether there is one.
//
// While f runs, the old value is retained and can still be read, and writes of key wait.
// If the value expires meanwhile, a read waits up to 100 ms for the new one, and then
// misses. A load of key that ends meanwhile is not kept. Other keys are not held up.
//
// So f may use the cache, but must not write this key, and neither may [Options.Cost] or
// [Options.TTLFunc]. Two calls whose functions each write the other's key would wait for
// ever. If f panics, the key is left as it was.
//
// Store is a [Cache.Set] at the cost that [Options.Cost] gives, and the value is
// the cache's to finalize even if Compute fails. Compute counts as a use of the
// key, but as neither a hit nor a miss.
func (c *Cache[K, V]) Compute(key K, f func(old V, found bool) (V, Op)) (value V, present bool, err error) {
	if f == nil {
		return value, false, withKey("Compute", key, errNilFunc)
	}
	comp := computation[K, V]{cache: c, key: key, hash: c.hasher.Sum(key)}
	if err := comp.begin(); err != nil {
		return value, false, withKey("Compute", key, err)
	}
	defer comp.end()
	if comp.old != nil {
		value = comp.old.Value()
	}
	next, op := f(value, comp.old != nil)
	switch op {
	case Keep:
		present = comp.old != nil
	case Store:
		value = next
		present, err = comp.store(next)
	case Delete:
		err = comp.delete()
	default:
		err = errs.Because(ErrInvalid, "the function returned an unknown Op (%d)", op)
	}
	if !present {
		var zero V
		return zero, false, withKey("Compute", key, err)
	}
	return value, true, nil
}

// A computation is one call of Compute. It keeps other writers from its key, and
// retains the old entry so that nobody evicts or overwrites that.
//
// If it can, it does both by a flag in the entry, and then overwrites the value in
// place, so that it takes no lock at all. Otherwise it holds the key's lock and a
// counted reference.
type computation[K comparable, V any] struct {
	cache   *Cache[K, V]
	key     K
	hash    uint32
	old     *entry.Entry[K, V] // nil if the key was absent
	flagged bool               // old is held by its flag, and not by a reference
	freed   bool               // other writers are no longer kept out
}

func (comp *computation[K, V]) begin() error {
	c := comp.cache
	if !c.computes.Load() {
		set := c.shards.lockAll() // so that every writer knows to look for the flag
		c.computes.Store(true)
		set.unlock()
	}
	e := c.shards.of(comp.hash).table.Find(comp.key, comp.hash)
	if e != nil && e.BeginCompute() {
		comp.old, comp.flagged = e, true
		if e.Deadline() == nil || c.lives.use(e.Deadline()) {
			c.recordHit(e)
			return nil
		}
		comp.end()
		*comp = computation[K, V]{cache: c, key: comp.key, hash: comp.hash}
	}
	return comp.beginLocked()
}

func (comp *computation[K, V]) beginLocked() error {
	c := comp.cache
	for {
		s := c.shards.lockKey(comp.key, comp.hash)
		if err := c.checkUse(comp.key); err != nil {
			s.unlock()
			return err
		}
		old := s.find(comp.key, comp.hash)
		if len(s.chores.finalize) > 0 {
			s.unlock() // Finalize may write the key, so it runs before the key is locked
			continue
		}
		s.keys.take(comp.key)
		if old != nil {
			comp.old = c.refs.retain(old)
			c.lives.use(old.Deadline())
			c.recordHit(old)
		}
		s.account.Settle()
		s.mu.Unlock() // and not unlock, since no chore may run while the key is locked
		return nil
	}
}

// resume trades the key's lock for the shard's. If the cache was emptied
// meanwhile, it says why.
func (comp *computation[K, V]) resume() (s *shard[K, V], cleared Reason) {
	s = comp.cache.shards.lock(comp.hash)
	if comp.flagged {
		comp.old.Freeze() // or the next Compute could flag it before it has been replaced
		comp.cache.refs.retain(comp.old)
		comp.old.EndCompute()
	}
	comp.flagged, comp.freed = false, true
	return s, s.keys.free(comp.key)
}

// store reports whether the value was kept.
func (comp *computation[K, V]) store(value V) (bool, error) {
	c := comp.cache
	cost, life := c.costOf(comp.key, value), c.lives.of(comp.key, value)
	if comp.flagged && c.overwrites {
		comp.freed = true // beforehand, since Finalize may end the goroutine
		if c.overwrite(comp.old, value, cost, life, true) {
			return true, nil
		}
		comp.freed = false
	}
	w := newWrite(comp.key, comp.hash, value, cost, life)
	err := checkNotNegative("the result of Options.Cost", w.entry.Cost)
	s, cleared := comp.resume()
	kept := err == nil && !w.expired && !s.account.Oversize(w.entry.Cost)
	switch {
	case cleared == Closed:
		s.discard(&w, Closed)
		kept, err = false, ErrClosed
	case cleared == Removed:
		s.discard(&w, Removed)
	case err != nil:
		s.discard(&w, Removed)
		comp.reschedule(s)
	default:
		s = s.store(comp.old, &w)
	}
	s.unlock()
	c.pollMemory()
	return kept, err
}

func (comp *computation[K, V]) delete() error {
	s, cleared := comp.resume()
	defer s.unlock()
	switch cleared {
	case Closed:
		return ErrClosed
	case 0:
		s.delete(comp.key, comp.hash, comp.old)
	}
	return nil
}

// reschedule schedules the old entry again if the timer passed it over.
func (comp *computation[K, V]) reschedule(s *shard[K, V]) {
	if e := comp.old; e != nil && e.Deadline() != nil && !gone(e) && !s.schedule.Has(e) {
		s.schedule.Add(e, expiry.Now())
	}
}

func (comp *computation[K, V]) end() {
	if comp.flagged && !comp.freed {
		comp.freed = comp.old.TryEndCompute()
	}
	if !comp.freed {
		s, _ := comp.resume()
		comp.reschedule(s)
		s.unlock()
	}
	switch e := comp.old; {
	case e == nil:
	case !comp.flagged:
		comp.cache.refs.release(e)
	case e.Awaited():
		comp.cache.refs.notify(e)
	}
}

// costOf returns the cost of a value that came without one.
func (c *Cache[K, V]) costOf(key K, value V) int64 {
	if c.cost == nil {
		return 1
	}
	return c.cost(key, value)
}
