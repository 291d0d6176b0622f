package memcache

import (
	"context"
	"errors"
	"slices"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// Refresh loads key again, whatever its age and even if it is absent, and returns
// when the cache has the result. Other callers get the old value meanwhile. The load
// begins after the call does, so it sees what the caller has written to the source: if
// one is under way, Refresh waits for that one first. If key is set or removed during the
// load, that stands.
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
	err := l.refresh(ctx, key)
	if err != nil && errors.Is(context.Cause(ctx), ErrClosed) {
		return withKey("Refresh", key, ErrClosed)
	}
	return err
}

// A load is not kept if RemoveFunc or a Compute of its key comes in between, even one that
// changes nothing. Refresh makes so many loads before it removes the old value instead.
const maxRefreshLoads = 3

func (l *Loader[K, V]) refresh(ctx context.Context, key K) error {
	c, hash := l.cache, l.cache.hasher.Sum(key)
	before := c.shards.freeze(key, hash)
	for round, loads := 0, 0; ; round++ {
		own := false
		err := l.reload(ctx, context.Background(), []K{key}, func(K, *entry.Entry[K, V]) bool {
			own = true
			return true
		})
		if err != nil && ctx.Err() != nil {
			return ctx.Err() // the load may still be running, so own is not to be read
		}
		if errors.Is(err, errNoLoad) || round == 0 && !own {
			before = c.shards.freeze(key, hash)
			continue
		}
		if failed(err) || before.entry == nil || c.shards.freeze(key, hash) != before {
			return err
		}
		loads++
		if loads == maxRefreshLoads {
			c.shards.removeSighted(before)
			return err
		}
	}
}

// freeze sights key's entry, and sees to it that no set goes unnoticed.
func (d *directory[K, V]) freeze(key K, hash uint32) sighting[K, V] {
	s := d.lock(hash)
	defer s.unlock()
	e := s.table.Find(key, hash)
	if e != nil {
		e.Freeze()
	}
	return sight(e)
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
			s := c.shards.lock(hash)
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
		d = l.cache.shards.startAging(e, fresh)
	}
	if d == nil || now-fresh < l.refreshAfter {
		return oldValue[K, V]{}, false
	}
	e.Freeze() // so that the next set does give it new times
	return oldValue[K, V]{e.Key, d}, d.BeginRefresh(fresh, now)
}

// startAging gives an age to an entry that was set before any Loader needed one.
// It returns the entry's times, or nil if it has left the cache.
func (d *directory[K, V]) startAging(e *entry.Entry[K, V], fresh int64) *entry.Deadline[K, V] {
	s := d.lock(e.Hash)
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
