package memcache

import (
	"cmp"
	"sync/atomic"
	"time"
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
	err, _ := a.cache.Load().Get(key)
	return err
}

func (a *absences[K]) remember(key K, err error, ttl time.Duration) {
	// SetEntry cannot fail: the key has been checked, and this cache is never closed.
	_ = a.cache.Load().SetEntry(Entry[K, error]{Key: key, Value: err, Expires: time.Now().Add(ttl)})
}

func (a *absences[K]) forget(key K) {
	c := a.cache.Load()
	if c == nil {
		return
	}
	hash := c.hasher.Sum(key)
	if e := c.shards.Load().of(hash).table.Find(key, hash); e != nil {
		c.removeEntry(e)
	}
}

func (a *absences[K]) forgetAll() {
	if c := a.cache.Load(); c != nil {
		c.RemoveAll()
	}
}
