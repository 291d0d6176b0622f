package memcache

import (
	"context"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
)

// GetOrLoad returns a reference to key's value, calling load to make it if the
// cache has none. Concurrent callers for one key share one call of load, and
// each gets a reference of its own to release.
//
// If ctx ends first, GetOrLoad returns its error and the load goes on for the
// other callers; the context given to load ends when they have all left. An
// error from load is returned and not cached, and a panic in it is raised in
// each caller. The load may use the cache, but must not call GetOrLoad for its
// own key, since it would wait for itself.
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
	if ref, ok := c.lookup(key); ok {
		return ref, nil
	}
	if err := c.checkUse(key); err != nil {
		return Ref[V]{}, withKey("GetOrLoad", key, err)
	}
	e, err := c.loads.Do(ctx, key, func(ctx context.Context, l *flight.Load) (*entry.Entry[K, V], error) {
		hash := c.hasher.Sum(key)
		e := c.lookAgain(key, hash)
		if e != nil {
			return e, nil
		}
		value, cost, err := load(ctx)
		if err != nil {
			return nil, err
		}
		return c.storeLoaded(c.newEntry(key, hash, value, cost), l)
	})
	if err != nil {
		return Ref[V]{}, err
	}
	c.pollMemory()
	return c.refs.ticketFor(e), nil
}

// lookAgain catches a value that was stored between a miss and the start of its
// load. It leaves an expired one alone: if Finalize asked for the key from here,
// it would wait for this very load.
func (c *Cache[K, V]) lookAgain(key K, hash uint32) *entry.Entry[K, V] {
	s := c.lock()
	defer s.unlock()
	if e := c.shard.table.Find(key, hash); e != nil && !c.expired(e) {
		c.loads.Detach(key) // or a caller could join after e has expired, and get it
		return e.Retain()
	}
	return nil
}

// storeLoaded returns the entry with e's value and a counted reference to it.
// If the value is not to be kept, that entry is retired from the start.
func (c *Cache[K, V]) storeLoaded(e *entry.Entry[K, V], l *flight.Load) (*entry.Entry[K, V], error) {
	err := checkNotNegative("the loaded cost", e.Cost)
	s := c.lock()
	defer s.unlock()
	if !l.Detached() {
		if err == nil && !c.closed() {
			return s.store(e, true), nil
		}
		c.loads.Detach(e.Key) // so that Finalize may load the key
	}
	why := Removed
	if c.closed() {
		why = Closed
	}
	if err == nil {
		e.Retain()
	}
	c.finalizer.own(e)
	s.retire(e, why)
	return e, withKey("GetOrLoad", e.Key, err)
}
