package memcache

import (
	"cmp"
	"context"
	"errors"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
)

// GetMany is [Loader.Get] for several keys, and leaves out those that are not
// found. It loads the missing ones in one call of LoadMany, but for those that other
// callers are loading already. Without LoadMany it loads them one after another.
//
// If a load fails or ctx ends, it returns the first error and the values that it has.
func (l *Loader[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	c := l.cache
	if c.shards.Load().closed {
		return nil, opError("GetMany", ErrClosed)
	}
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return nil, withKey("GetMany", key, err)
		}
	}
	values, missing := l.getCached(ctx, keys)
	if l.source.many != nil {
		return values, l.loadBatch(ctx, missing, values)
	}
	for _, key := range missing {
		e, err := l.load(ctx, "GetMany", key)
		if err := l.collect(values, key, e, err); err != nil {
			return values, err
		}
	}
	return values, nil
}

// getCached returns the values that the cache has, and the keys to load, each once.
func (l *Loader[K, V]) getCached(ctx context.Context, keys []K) (values map[K]V, missing []K) {
	values = make(map[K]V, len(keys))
	missed := map[K]bool{}
	var old []oldValue[K, V]
	for _, key := range keys {
		if _, seen := values[key]; seen || missed[key] {
			continue
		}
		var e *entry.Entry[K, V]
		value, found := l.cache.get(key, &e)
		if !found {
			missed[key] = true
			if l.knownAbsent(key) == nil {
				missing = append(missing, key)
			}
			continue
		}
		values[key] = value
		if l.refreshAfter > 0 {
			if o, due := l.dueForRefresh(e); due {
				old = append(old, o)
			}
		}
	}
	l.startRefresh(ctx, old)
	return values, missing
}

// loadBatch loads keys and adds them to values.
func (l *Loader[K, V]) loadBatch(ctx context.Context, keys []K, values map[K]V) (first error) {
	for len(keys) > 0 {
		results, err := l.cache.loads.DoMany(ctx, keys, l.loadMissing)
		if err != nil {
			return cmp.Or(first, err)
		}
		var again []K
		for i, r := range results {
			if errors.Is(r.Err, errNoLoad) {
				again = append(again, keys[i])
				continue
			}
			err := l.collect(values, keys[i], r.Value, r.Err)
			if first == nil {
				first = err
			}
		}
		keys = again
	}
	return first
}

// loadAsBatch is load for a source that has only LoadMany.
func (l *Loader[K, V]) loadAsBatch(ctx context.Context, key K) (*entry.Entry[K, V], error) {
	for {
		results, err := l.cache.loads.DoMany(ctx, []K{key}, l.loadMissing)
		if err != nil {
			return nil, err
		}
		if r := results[0]; !errors.Is(r.Err, errNoLoad) {
			return r.Value, r.Err
		}
	}
}

// collect adds the result of one load to values, and returns its error if it failed.
func (l *Loader[K, V]) collect(values map[K]V, key K, e *entry.Entry[K, V], err error) error {
	switch {
	case err == nil:
		values[key] = e.Value()
		l.cache.refs.release(e)
	case !errors.Is(err, ErrNotFound):
		return err
	}
	return nil
}

// A call is the load of one key within a batch.
type call[K comparable, V any] = flight.Call[K, *entry.Entry[K, V]]

// loadMissing settles calls from the cache if it can, and otherwise from the source.
func (l *Loader[K, V]) loadMissing(ctx context.Context, calls []*call[K, V]) {
	var missing []*call[K, V]
	for _, call := range calls {
		if e, err := l.lookAgain(call.Key, l.cache.hasher.Sum(call.Key)); e != nil || err != nil {
			call.Value, call.Err = e, err
		} else {
			missing = append(missing, call)
		}
	}
	l.fetch(ctx, missing, false)
}

// fetch settles calls from the source. Without LoadMany there is one at most.
func (l *Loader[K, V]) fetch(ctx context.Context, calls []*call[K, V], refresh bool) {
	if len(calls) == 0 {
		return
	}
	c := l.cache
	first, hash := calls[0], c.hasher.Sum(calls[0].Key)
	if l.source.many == nil || refresh && len(calls) == 1 && l.source.one != nil {
		value, err := l.source.loadOne(ctx, first.Key, hash, refresh)
		first.Value, first.Err = l.conclude(first.Key, hash, value, err, &first.Load, nil)
		return
	}
	keys := make([]K, len(calls))
	for i, call := range calls {
		keys[i] = call.Key
	}
	values, batchErr := l.source.loadMany(ctx, keys, hash, refresh)

	// Finalize runs only after the whole batch, since it may ask for any key in it.
	var pending []finalization[K, V]
	defer func() {
		c.finalizer.callAll(pending)
		c.pollMemory()
	}()
	for _, call := range calls {
		value, found := values[call.Key]
		err := batchErr
		if err == nil && !found {
			err = withKey("LoadMany", call.Key, ErrNotFound)
		}
		call.Value, call.Err = l.conclude(call.Key, c.hasher.Sum(call.Key), value, err, &call.Load, &pending)
	}
	if batchErr == nil && c.finalizer.finalize != nil {
		l.discardUnasked(values, calls, &pending)
	}
}

// discardUnasked finalizes the values that LoadMany returned for other keys. They
// cannot be kept, since nothing says whether those keys were written meanwhile.
func (l *Loader[K, V]) discardUnasked(values map[K]V, calls []*call[K, V], pending *[]finalization[K, V]) {
	c := l.cache
	asked := make(map[K]bool, len(calls))
	for _, call := range calls {
		asked[call.Key] = true
	}
	var unasked []write[K, V]
	for key, value := range values {
		if !asked[key] {
			w := newWrite(key, c.hasher.Sum(key), value, 0, entry.Life{})
			c.finalizer.own(w.entry) // all first, in case they share a pointer
			unasked = append(unasked, w)
		}
	}
	for _, w := range unasked {
		s := c.lock(w.entry.Hash)
		s.discardOwned(&w, Removed)
		s.unlockInto(pending)
	}
}
