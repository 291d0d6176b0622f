package memcache

import (
	"context"
	"errors"
	"log/slog"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/policy"
)

// GetOrLoad returns a reference to key's value, calling load to make it if the
// cache has none. Concurrent callers for one key share one call of load, and
// each gets a reference of its own to release. See also [Loader].
//
// If ctx ends first, GetOrLoad returns its error and the load goes on for the
// other callers. The context given to load ends when they have all left, or when new
// ones keep arriving and giving up, as they would on a load that hangs. If load succeeds
// all the same, its value is kept. If it fails, the key's next load is given twice as
// long, even with nobody waiting. So a slow load finishes in the end, and after an outage
// a hung one is replaced within about as long again; [LoaderOptions.Timeout] bounds that.
//
// A key has one load at a time. The exceptions are a load whose key is written, one whose
// callers all cancel within a second, and one that has ignored its context for ten
// minutes. None of those is kept.
//
// An error from load is returned and not cached, and a panic in it is raised in
// each caller. The load may use the cache, but must not load its own key, since it
// would wait for itself.
//
// If key is set or removed while load runs, those already waiting get the
// loaded value but the cache does not keep it. Kept or not, a value that load
// returns without an error is finalized in due course.
func (c *Cache[K, V]) GetOrLoad(ctx context.Context, key K,
	load func(context.Context) (value V, cost int64, err error),
) (Ref[V], error) {
	if load == nil {
		return Ref[V]{}, withKey("GetOrLoad", key, errNilLoad)
	}
	if ref, e := c.lookup(key); e != nil {
		return ref, nil
	}
	if err := c.checkUse(key); err != nil {
		return Ref[V]{}, withKey("GetOrLoad", key, err)
	}
	c.expectLoads()
	hash := c.hasher.Sum(key)
	c.shards.of(hash).prefetchAdmission(hash)
	e, err := c.shareLoad(ctx, key, func(ctx context.Context, l *flight.Load) (*entry.Entry[K, V], error) {
		e := c.shards.lookAgain(key, hash)
		if e != nil {
			return e, nil
		}
		value, cost, err := load(ctx)
		if err != nil {
			return nil, err
		}
		e = c.storeLoaded(key, hash, value, func(K, V) int64 { return cost }, l, nil)
		if cost < 0 {
			c.refs.release(e)
			return nil, withKey("GetOrLoad", key, checkNotNegative("the loaded cost", cost))
		}
		return e, nil
	})
	if err != nil {
		return Ref[V]{}, err
	}
	return c.refs.ticketFor(e), nil
}

// errNoLoad is the result of a refresh that was needless or was canceled. Whoever
// had joined it starts again.
var errNoLoad = errors.New("the load was not needed")

// shareLoad runs load, or joins the load of key that is under way. It returns the
// loaded entry with a counted reference.
func (c *Cache[K, V]) shareLoad(ctx context.Context, key K,
	load func(context.Context, *flight.Load) (*entry.Entry[K, V], error),
) (*entry.Entry[K, V], error) {
	for {
		e, err := c.loads.Do(ctx, key, load)
		if !errors.Is(err, errNoLoad) {
			return e, err
		}
		if err := c.checkUse(key); err != nil {
			return nil, withKey("Load", key, err)
		}
	}
}

// lookAgain catches a value that was stored between a miss and the start of its
// load. It leaves an expired one alone: if Finalize asked for the key from here,
// it would wait for this very load.
func (d *directory[K, V]) lookAgain(key K, hash uint32) *entry.Entry[K, V] {
	if d.of(hash).table.Find(key, hash) == nil {
		return nil // a write that this misses has yet to detach the load
	}
	s := d.lock(hash)
	defer s.mu.Unlock()
	e := s.table.Find(key, hash)
	if e == nil || expire(e) {
		return nil
	}
	d.loads.Detach(key) // or a caller could join after e has expired, and get it
	return d.refs.retain(e)
}

// lockForLoad locks key's shard for a load that has ended. A Compute of key detaches
// the load rather than hold it up: it may be waiting for another key of the batch.
func (d *directory[K, V]) lockForLoad(key K, hash uint32, l *flight.Load) *shard[K, V] {
	s := d.lock(hash)
	if !l.Detached() && s.keyLocked(key, hash) {
		d.loads.Detach(key)
	}
	return s
}

// storeLoaded returns the entry with the value, and a counted reference to it. If
// the value is not to be kept, that entry is retired from the start. The chores are
// added to later, unless that is nil.
func (c *Cache[K, V]) storeLoaded(key K, hash uint32, value V, costOf func(K, V) int64, l *flight.Load,
	later *chores[K, V],
) *entry.Entry[K, V] {
	c.shards.of(hash).prefetchEviction()
	var w write[K, V]
	defer func() {
		if w.entry == nil { // Options.Cost or Options.TTLFunc has panicked
			c.shards.discardLoaded(map[K]V{key: value}, later)
		}
	}()
	w = newWrite(key, hash, value, costOf(key, value), c.lives.of(key, value))
	w.retain, w.origin = true, policy.Loaded
	cost := w.entry.Cost
	s := c.shards.lockForLoad(key, hash, l)
	oversize := s.account.Oversize(cost)
	switch {
	case s.set.closed:
		c.loads.Detach(key)
		s.discard(&w, Closed)
	case l.Detached():
		s.discard(&w, Removed)
	case cost < 0:
		c.loads.Detach(key) // so that Finalize may load the key
		s.discard(&w, Removed)
	default:
		c.finalizer.own(w.entry)
		s = s.storeOwned(s.find(key, hash), &w)
	}
	s.unlockInto(later)
	if oversize {
		c.log.Once("memcache: a loaded value costs more than MaxCost, and is not kept", nil, slog.Int64("cost", cost))
	}
	if later == nil {
		c.pollMemory()
	}
	return w.entry
}

// discardLoaded finalizes values that were loaded and that nobody is to get. Its later
// is as for storeLoaded.
func (d *directory[K, V]) discardLoaded(values map[K]V, later *chores[K, V]) {
	var writes []write[K, V]
	for key, value := range values {
		w := newWrite(key, d.hasher.Sum(key), value, 0, entry.Life{})
		d.finalizer.own(w.entry) // all first, in case they share a pointer
		writes = append(writes, w)
	}
	for _, w := range writes {
		s := d.lock(w.entry.Hash)
		if later == nil {
			d.loads.Detach(w.entry.Key) // so that Finalize may load the key
		}
		s.discardOwned(&w, Removed)
		s.unlockInto(later)
	}
}
