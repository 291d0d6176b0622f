package memcache

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
)

// An Entry is a key with all that the cache holds for it.
type Entry[K comparable, V any] struct {
	Key   K
	Value V
	Cost  int64
	// Expires is the earliest of the entry's deadlines, or zero if it has none.
	Expires time.Time

	// These two are zero unless Expires comes from [Options.IdleTTL], so that use
	// can put it off. IdleExpires then equals it, and FixedExpires is the deadline that
	// no use moves, or zero if there is none. [Cache.SetEntry] heeds them only while
	// Expires has not been changed.
	IdleExpires, FixedExpires time.Time
}

// exported returns the Entry for e, which is retained so that its parts agree.
func exported[K comparable, V any](e *entry.Entry[K, V]) Entry[K, V] {
	value := e.Value() // first, since it waits for an overwrite that is under way
	earliest, fixed := e.Deadline().Earliest(), e.Deadline().Fixed()
	found := Entry[K, V]{Key: e.Key, Value: value, Cost: e.Cost, Expires: expiry.Time(earliest)}
	if earliest < fixed {
		found.IdleExpires, found.FixedExpires = found.Expires, expiry.Time(fixed)
	}
	return found
}

// Peek returns key's entry and whether there is one. It is no use of the key: it
// changes neither the statistics, nor the order of eviction, nor the time that the
// key has been idle. Like [Cache.Get], it does not retain the value.
func (c *Cache[K, V]) Peek(key K) (Entry[K, V], bool) {
	hash := c.hasher.Sum(key)
	if c.shards.of(hash).table.Find(key, hash) == nil {
		return Entry[K, V]{}, false
	}
	s, e := c.shards.lockAndFind(key, hash)
	defer s.unlock()
	if e == nil {
		return Entry[K, V]{}, false
	}
	c.refs.retain(e)
	found := exported(e)
	if c.refs.uncount(e) {
		s.released(e)
	}
	return found, true
}

// SetEntry is [Cache.Set] with a deadline, which takes the place of [Options.TTL]
// and [Options.TTLFunc]; a zero Expires means none. [Options.IdleTTL] still
// applies. If the deadline has passed, the value is finalized at once and the key's
// old value goes. A zero Cost stands for what [Options.Cost] gives, if that is set.
//
// An Entry from [Cache.Entries] or [Cache.Peek] gets the deadlines that it had. So one
// that was going to expire for lack of use lives on if it is used.
func (c *Cache[K, V]) SetEntry(e Entry[K, V]) error {
	if e.Cost == 0 && c.cost != nil {
		e.Cost = c.cost(e.Key, e.Value)
	}
	fixed, idle := e.Expires, c.lives.idle > 0 && !e.Expires.IsZero() && e.Expires.Equal(e.IdleExpires)
	if idle {
		fixed = e.FixedExpires
	}
	var life entry.Life
	if !fixed.IsZero() || c.lives.idle > 0 || c.lives.aged.Load() {
		life = c.lives.until(expiry.At(fixed))
	}
	w := newWrite(e.Key, c.hasher.Sum(e.Key), e.Value, e.Cost, life)
	if idle {
		at := expiry.At(e.Expires)
		w.entry.Deadline().LimitIdle(at)
		w.expired = w.expired || at <= life.Now
	}
	w.origin = policy.Restored
	c.monitor.Restoring()
	return withKey("SetEntry", e.Key, c.set(&w))
}

// All yields the entries in no particular order, and retains each value for
// the duration of the loop body. It counts as no use of them.
//
// The cache may be changed meanwhile, from the loop or elsewhere. A key that is
// present throughout is yielded once; one that comes or goes may or may not be.
func (c *Cache[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for e := range c.shards.retainEach(c.shards.current.Load().entries()) {
			if !yield(e.Key, e.Value()) {
				return
			}
		}
	}
}

// Entries is like [Cache.All], but yields whole entries, and those most worth
// keeping first. Given to [Cache.SetEntry] in that order, they warm a new cache,
// and a smaller one keeps mostly the first of them.
//
// It begins by listing the keys, which holds up writers, and takes 16 bytes each.
func (c *Cache[K, V]) Entries() iter.Seq[Entry[K, V]] {
	return func(yield func(Entry[K, V]) bool) {
		for e := range c.shards.retainEach(c.shards.byWorth()) {
			s := c.shards.lock(e.Hash) // setting the same pointer again changes the cost
			found := exported(e)
			s.unlock()
			if !yield(found) {
				return
			}
		}
	}
}

// byWorth yields the entries that are in the cache now, the worthiest first.
func (d *directory[K, V]) byWorth() iter.Seq[*entry.Entry[K, V]] {
	type ranked struct {
		entry *entry.Entry[K, V]
		worth uint32
	}
	set := d.lockAll()
	n, _ := d.budget.Total()
	all, now := make([]ranked, 0, n), d.monitor.Now()
	for e := range set.entries() {
		all = append(all, ranked{e, policy.Worth(&e.Header, now)})
	}
	set.unlock()
	slices.SortFunc(all, func(a, b ranked) int { return cmp.Compare(b.worth, a.worth) })
	return func(yield func(*entry.Entry[K, V]) bool) {
		for _, r := range all {
			if !yield(r.entry) {
				return
			}
		}
	}
}

// retainEach yields the present entry of each key in entries, and retains it for
// the duration of the loop body.
func (d *directory[K, V]) retainEach(entries iter.Seq[*entry.Entry[K, V]]) iter.Seq[*entry.Entry[K, V]] {
	return func(yield func(*entry.Entry[K, V]) bool) {
		visit := func(e *entry.Entry[K, V]) bool {
			defer d.refs.release(e)
			return yield(e)
		}
		for e := range entries {
			e = d.retain(e)
			if e != nil && !visit(e) {
				return
			}
		}
	}
}
