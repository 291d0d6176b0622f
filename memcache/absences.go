package memcache

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// absences remembers the keys that loads did not find, with their errors, in a
// small cache of its own. A key changes there only under its shard's lock in the
// cache that it is absent from.
type absences[K comparable] struct {
	cache atomic.Pointer[Cache[K, error]] // nil until a Loader wants it
}

// A cache remembers as many absences as it may have entries, within these bounds.
const minAbsences, maxAbsences = 1 << 10, 1 << 16

func (a *absences[K]) enable(maxEntries int) error {
	if a.cache.Load() != nil {
		return nil
	}
	n := min(max(cmp.Or(maxEntries, maxAbsences), minAbsences), maxAbsences)
	c, err := New(Options[K, error]{MaxEntries: n})
	a.cache.CompareAndSwap(nil, c)
	return err
}

// recall returns the error of the load that did not find key, or nil.
func (a *absences[K]) recall(key K) error {
	c := a.cache.Load()
	if !c.shards.mayHave(key) {
		return nil // a cache that hears of no miss keeps the latest keys, as this one should
	}
	err, _ := c.Get(key)
	return err
}

func (a *absences[K]) remember(key K, err error, ttl time.Duration) {
	c, now := a.cache.Load(), expiry.Now()
	w := newWrite(key, c.hasher.Sum(key), err, 0, entry.Life{Now: now, Until: entry.After(now, int64(ttl))})
	_ = c.set(&w) // it cannot fail: the key has been checked, and this cache is never closed
}

func (a *absences[K]) forget(key K) {
	if c := a.cache.Load(); c != nil && c.shards.mayHave(key) {
		_ = c.Remove(key) // it may have expired
	}
}

func (a *absences[K]) forgetAll() {
	if c := a.cache.Load(); c != nil {
		c.RemoveAll()
	}
}
