package lrudisk

import (
	"slices"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/index"
)

// expiryGroup is the number of entries, consecutive by ID, that share a bound.
const expiryGroup = 256

// expiries find the expired entries without a visit to all of them, and with no memory
// for each: every group of entries has a time before which none of them expires.
type expiries struct {
	bounds   []int64      // by group; guarded by table.mu
	next     atomic.Int64 // the least of them; changed under table.mu
	removing atomic.Bool  // expired entries have been found, and are not all gone yet
}

// noteLocked ignores an expiry of 0.
func (x *expiries) noteLocked(id index.ID, expiry int64) {
	if expiry == 0 {
		return
	}
	group := int(id / expiryGroup)
	for len(x.bounds) <= group {
		x.bounds = append(x.bounds, never)
	}
	x.bounds[group] = min(x.bounds[group], expiry)
	x.lowerLocked(expiry)
}

func (x *expiries) lowerLocked(t int64) {
	if t < x.next.Load() {
		x.next.Store(t)
	}
}

// suspectAllLocked makes the next search visit every entry with an ID below end.
func (x *expiries) suspectAllLocked(end index.ID) {
	x.bounds = slices.Repeat([]int64{1}, int(end/expiryGroup)+1)
	x.next.Store(1)
}

// mayRemain reports whether some entry may have expired by now, and still be there.
func (x *expiries) mayRemain(now int64) bool { return x.next.Load() <= now || x.removing.Load() }

// expire removes key's entry if it has expired, and returns it or nil, as remove does.
// An entry in an edit stays, as the edit may keep its values.
func (t *table) expire(key string) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	if id == 0 || t.inEditLocked(key) || !t.opts.isExpired(new(t.index.Contents(id))) {
		return nil
	}
	t.counts.Expirations++
	return t.removeLocked(id)
}

// expiredKeys returns the keys of the entries that have expired by now, for the caller
// to remove: it will not return them again.
func (t *table) expiredKeys(now int64) (keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	x := &t.expiries
	x.next.Store(never)
	for group := 0; group < len(x.bounds); group++ {
		if x.bounds[group] > now {
			x.lowerLocked(x.bounds[group])
			continue
		}
		x.bounds[group] = never
		first := index.ID(group) * expiryGroup
		for id := range t.index.Range(first, first+expiryGroup) {
			if expiry := t.opts.expiry(new(t.index.Contents(id))); expiry == 0 || expiry > now {
				x.noteLocked(id, expiry)
			} else {
				keys = append(keys, t.index.Key(id))
			}
		}
		t.mu.Unlock() // to let other calls in
		t.mu.Lock()
	}
	return keys
}
