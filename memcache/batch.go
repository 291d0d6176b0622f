package memcache

import (
	"cmp"
	"context"
	"errors"
	"maps"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/memcache/internal/entry"
)

// GetMany is [Loader.Get] for several keys, and leaves out those that are not
// found. It loads the missing ones in one call of LoadMany, but for those that other
// callers are loading already. Without LoadMany it calls Load for up to 16 at once.
//
// If a load fails or ctx ends, it returns the first error and the values that it has.
func (l *Loader[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	c := l.cache
	if c.shards.closed() {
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
	return values, l.loadEach(ctx, missing, values)
}

// maxLoadsAtOnce bounds what one GetMany asks of a source that has no LoadMany.
const maxLoadsAtOnce = 16

// loadEach loads keys, several at once, and adds them to values. After a failure or a
// panic it starts no more, and waits for those that have begun.
func (l *Loader[K, V]) loadEach(ctx context.Context, keys []K, values map[K]V) (first error) {
	type outcome struct {
		key      K
		entry    *entry.Entry[K, V]
		err      error
		panicked any
	}
	outcomes := make(chan outcome, min(len(keys), maxLoadsAtOnce))
	load := func(key K) {
		o := outcome{key: key, err: errPanicked}
		defer func() {
			o.panicked = recover()
			outcomes <- o
		}()
		o.entry, o.err = l.load(ctx, "GetMany", key)
	}
	var panicked any
	for running := 0; running > 0 || len(keys) > 0; running-- {
		for ; running < cap(outcomes) && len(keys) > 0; running++ {
			go load(keys[0])
			keys = keys[1:]
		}
		o := <-outcomes
		if o.panicked != nil {
			panicked = o.panicked
		}
		err := l.collect(values, o.key, o.entry, o.err)
		if err != nil && first == nil {
			first, keys = err, nil
		}
	}
	if panicked != nil {
		panic(panicked)
	}
	return first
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
		if len(keys) > 0 && l.cache.shards.closed() {
			return cmp.Or(first, opError("GetMany", ErrClosed))
		}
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
		if err := l.cache.checkUse(key); err != nil {
			return nil, withKey("Load", key, err)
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
	first := calls[0]
	if l.source.many == nil || refresh && len(calls) == 1 && l.source.one != nil {
		value, err := l.source.loadOne(ctx, first.Key, refresh)
		first.Value, first.Err = l.conclude(first.Key, c.hasher.Sum(first.Key), value, err, &first.Load, nil)
		return
	}
	keys := make([]K, len(calls))
	for i, call := range calls {
		keys[i] = call.Key
	}
	values, batchErr := l.source.loadMany(ctx, keys, refresh)

	// Finalize runs only after the whole batch, since it may ask for any key in it.
	var later chores[K, V]
	begun := 0
	defer func() {
		if batchErr == nil && c.finalizer.finalize != nil {
			// The rest were not asked for, or else Options.Cost has panicked. They cannot
			// be kept, since nothing says whether their keys were written meanwhile.
			rest := maps.Clone(values)
			for _, call := range calls[:begun] {
				delete(rest, call.Key)
			}
			c.shards.discardLoaded(rest, &later)
		}
		c.shards.current.Load().do(later)
		c.pollMemory()
	}()
	for _, call := range calls {
		begun++
		value, found := values[call.Key]
		err := batchErr
		if err == nil && !found {
			err = withKey("LoadMany", call.Key, ErrNotFound)
		}
		call.Value, call.Err = l.conclude(call.Key, c.hasher.Sum(call.Key), value, err, &call.Load, &later)
	}
}
