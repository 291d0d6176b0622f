package memcache

import (
	"context"
	"errors"
	"slices"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// Refresh loads key again, whatever its age and even if it is absent, and returns
// when the cache has the result. Other callers get the old value meanwhile. If a
// load of key is under way, Refresh waits for that one: to be sure of a value that
// is newer than the call, use [Cache.Remove] first.
//
// If the load fails, the old value stays. If the source no longer has the key, it is
// removed, and the error matches [ErrNotFound].
func (l *Loader[K, V]) Refresh(ctx context.Context, key K) error {
	c := l.cache
	if err := checkKey(key); err != nil {
		return withKey("Refresh", key, err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	r := &refresh{cancel: cancel}
	if !c.refreshes.add(r) {
		return withKey("Refresh", key, ErrClosed)
	}
	defer c.refreshes.remove(r, nil)
	for {
		err := l.reload(ctx, context.Background(), []K{key}, func(K, *entry.Entry[K, V]) bool { return true })
		switch {
		case err != nil && errors.Is(context.Cause(ctx), ErrClosed):
			return withKey("Refresh", key, ErrClosed)
		case !errors.Is(err, errNoLoad):
			return err
		}
	}
}

// reload loads those keys again whose present entries, or nil, are wanted. Of their
// errors, it returns a failure if there is one. It waits until ctx ends, and has the
// load's context end with attempt.
func (l *Loader[K, V]) reload(ctx, attempt context.Context, keys []K, wanted func(K, *entry.Entry[K, V]) bool) error {
	c := l.cache
	results, err := c.loads.DoMany(ctx, keys, func(ctx context.Context, calls []*call[K, V]) {
		var needed []*call[K, V]
		for _, call := range calls {
			hash := c.hasher.Sum(call.Key)
			s := c.lock(hash)
			e := s.table.Find(call.Key, hash)
			if e != nil {
				e.Freeze() // a set in place would not detach this load
			}
			if wanted(call.Key, e) {
				needed = append(needed, call)
			} else {
				call.Err = errNoLoad
				if !call.Detached() {
					c.loads.Detach(call.Key)
				}
			}
			s.mu.Unlock()
		}
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(attempt, cancel)()
		l.fetch(ctx, needed, true)
		for _, call := range needed {
			if attempt.Err() != nil && failed(call.Err) {
				call.Err = errNoLoad // the cancellation is no answer for those who have joined
			}
		}
	})
	for _, r := range results {
		if r.Err == nil {
			c.refs.release(r.Value)
		} else if !failed(err) {
			err = r.Err
		}
	}
	return err
}

// failed reports whether a load's error is more than an answer.
func failed(err error) bool {
	return err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, errNoLoad)
}

// An oldValue is one that a hit has found due for a refresh. Each set gives its key
// new times, so the value is still there if the deadline is the same one.
type oldValue[K comparable, V any] struct {
	key      K
	deadline *entry.Deadline[K, V]
}

// refreshIfOld starts a refresh of e if one is due.
func (l *Loader[K, V]) refreshIfOld(ctx context.Context, e *entry.Entry[K, V]) {
	if old, due := l.dueForRefresh(e); due {
		l.startRefresh(ctx, []oldValue[K, V]{old})
	}
}

// dueForRefresh reports true to one caller in each period of RefreshAfter.
func (l *Loader[K, V]) dueForRefresh(e *entry.Entry[K, V]) (oldValue[K, V], bool) {
	d, now := e.Deadline(), expiry.Now()
	fresh, known := d.Fresh()
	if !known {
		fresh = min(l.made, now)
		d = l.cache.startAging(e, fresh)
	}
	if d == nil || now-fresh < l.refreshAfter {
		return oldValue[K, V]{}, false
	}
	e.Freeze() // so that the next set does give it new times
	return oldValue[K, V]{e.Key, d}, d.BeginRefresh(fresh, now)
}

// startAging gives an age to an entry that was set before any Loader needed one.
// It returns the entry's times, or nil if it has left the cache.
func (c *Cache[K, V]) startAging(e *entry.Entry[K, V], fresh int64) *entry.Deadline[K, V] {
	s := c.lock(e.Hash)
	defer s.unlock()
	if gone(e) {
		return nil
	}
	if _, known := e.Deadline().Fresh(); !known {
		e.Freeze()
		s.schedule.Remove(e)
		e.StartAging(fresh)
		s.schedule.Add(e, expiry.Now())
	}
	return e.Deadline()
}

// startRefresh refreshes values in the background, with the values of ctx.
func (l *Loader[K, V]) startRefresh(ctx context.Context, values []oldValue[K, V]) {
	batch := len(values)
	if l.source.many == nil {
		batch = 1
	}
	for values := range slices.Chunk(values, max(batch, 1)) {
		deadlines := make(map[K]*entry.Deadline[K, V], len(values))
		keys := make([]K, len(values))
		for i, old := range values {
			keys[i], deadlines[old.key] = old.key, old.deadline
		}
		r := &refresh{patience: max(l.refreshAfter, leastPatience)}
		keys = l.cache.refreshes.addFor(r, keys)
		if len(keys) > 0 {
			go l.runRefresh(context.WithoutCancel(ctx), r, keys, deadlines)
		}
	}
}

func (l *Loader[K, V]) runRefresh(ctx context.Context, r *refresh, keys []K, deadlines map[K]*entry.Deadline[K, V]) {
	c := l.cache
	defer c.refreshes.remove(r, keys)
	defer func() { _ = recover() }() // flight has logged it, and there is no caller to raise it in
	// Joining another's load would keep that alive if it hung.
	idle := slices.DeleteFunc(slices.Clone(keys), c.loads.Loading)
	unchanged := func(key K, e *entry.Entry[K, V]) bool { return e != nil && e.Deadline() == deadlines[key] }
	for {
		attempt, open := c.refreshes.attempt(ctx, r)
		if !open {
			return
		}
		err := l.reload(ctx, attempt, idle, unchanged)
		if attempt.Err() != nil {
			continue
		}
		if failed(err) {
			c.log.Once("memcache: a refresh failed, and the old value stays", err)
		}
		return
	}
}
