package memcache

import (
	"context"
	"errors"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
)

// GetOrLoad returns a reference to key's value, calling load to make it if the
// cache has none. Concurrent callers for one key share one call of load, and
// each gets a reference of its own to release. See also [Loader].
//
// If ctx ends first, GetOrLoad returns its error and the load goes on for the
// other callers; the context given to load ends when they have all left. It also
// ends if new callers keep arriving and giving up, as they would on a load that
// hangs. If load then fails, it is called again for those who still wait, and is
// given twice as long. If the key's previous load also ended because its callers'
// deadlines passed, this one goes on without them until it has run twice as long, so
// that a caller who retries is served in the end.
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
	e, err := c.shareLoad(ctx, key, func(ctx context.Context, l *flight.Load) (*entry.Entry[K, V], error) {
		hash := c.hasher.Sum(key)
		e := c.lookAgain(key, hash)
		if e != nil {
			return e, nil
		}
		value, cost, err := load(ctx)
		if err != nil {
			return nil, err
		}
		e, err = c.storeLoaded(key, hash, value, cost, l, nil)
		return e, withKey("GetOrLoad", key, err)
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
func (c *Cache[K, V]) lookAgain(key K, hash uint32) *entry.Entry[K, V] {
	if c.shards.Load().of(hash).table.Find(key, hash) == nil {
		return nil // a write that this misses has yet to detach the load
	}
	s := c.lock(hash)
	defer s.mu.Unlock()
	e := s.table.Find(key, hash)
	if e == nil || expire(e) {
		return nil
	}
	c.loads.Detach(key) // or a caller could join after e has expired, and get it
	return c.refs.retain(e)
}

// lockForLoad locks key's shard for a load that has ended. A Compute of key detaches
// the load rather than hold it up: it may be waiting for another key of the batch.
func (c *Cache[K, V]) lockForLoad(key K, hash uint32, l *flight.Load) *shard[K, V] {
	s := c.lock(hash)
	if !l.Detached() && s.keyLocked(key, hash) {
		c.loads.Detach(key)
	}
	return s
}

// storeLoaded returns the entry with the value, and a counted reference to it. If
// the value is not to be kept, that entry is retired from the start. What is left
// to finalize is added to pending, unless that is nil.
func (c *Cache[K, V]) storeLoaded(key K, hash uint32, value V, cost int64, l *flight.Load,
	pending *[]finalization[K, V],
) (*entry.Entry[K, V], error) {
	var err error
	if cost < 0 {
		err = checkNotNegative("the loaded cost", cost)
	}
	w := newWrite(key, hash, value, cost, c.lives.of(key, value))
	w.retain = err == nil
	s := c.lockForLoad(key, hash, l)
	switch {
	case s.set.closed:
		c.loads.Detach(key)
		s.discard(&w, Closed)
	case l.Detached():
		s.discard(&w, Removed)
	case err != nil:
		c.loads.Detach(key) // so that Finalize may load the key
		s.discard(&w, Removed)
	default:
		s.prefetch(hash)
		c.finalizer.own(w.entry)
		s = s.storeOwned(s.find(key, hash), &w)
	}
	if pending != nil {
		s.unlockInto(pending)
	} else {
		s.unlock()
		c.pollMemory()
	}
	return w.entry, err
}
