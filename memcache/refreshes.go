package memcache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/larder/larder/memcache/internal/expiry"
)

// refreshes knows a cache's refreshes, so that a key has one at a time, a hung one
// is started again, and Close can end them. Its lock is taken after the shards'.
type refreshes[K comparable] struct {
	mu     sync.Mutex
	all    map[*refresh]bool // nil when empty, since a map never shrinks
	byKey  map[K]*refresh    // those in the background
	closed bool
}

// A refresh is guarded by the lock of its refreshes.
type refresh struct {
	cancel   context.CancelCauseFunc // ends the current attempt; nil before the first
	began    int64
	patience int64 // how long the attempt may take once another refresh is due
}

// leastPatience spares a slow source the restarts that a short RefreshAfter would cause.
const leastPatience = int64(30 * time.Second)

// add registers r, and reports false if the cache is closed.
func (rs *refreshes[K]) add(r *refresh) bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.addLocked(r)
	return !rs.closed
}

func (rs *refreshes[K]) addLocked(r *refresh) {
	if rs.closed {
		return
	}
	if rs.all == nil {
		rs.all, rs.byKey = map[*refresh]bool{}, map[K]*refresh{}
	}
	rs.all[r] = true
}

// addFor registers r for those of keys that have no refresh, and returns them.
// Nobody waits for a refresh, so this is also where one is found to hang. Its
// attempt is then canceled, and the next gets twice as long.
func (rs *refreshes[K]) addFor(r *refresh, keys []K) []K {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	now := expiry.Now()
	keys = slices.DeleteFunc(keys, func(key K) bool {
		other := rs.byKey[key]
		if other != nil && other.cancel != nil && now-other.began >= other.patience {
			other.cancel(nil)
			other.cancel, other.patience = nil, 2*(now-other.began)
		}
		return other != nil || rs.closed
	})
	for _, key := range keys {
		rs.addLocked(r)
		rs.byKey[key] = r
	}
	return keys
}

// attempt returns the context for r's next attempt, or false if the cache is closed.
func (rs *refreshes[K]) attempt(parent context.Context, r *refresh) (context.Context, bool) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.closed {
		return nil, false
	}
	ctx, cancel := context.WithCancelCause(parent)
	r.cancel, r.began = cancel, expiry.Now()
	return ctx, true
}

// remove forgets r, which was added for keys.
func (rs *refreshes[K]) remove(r *refresh, keys []K) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r.cancel != nil {
		r.cancel(nil)
	}
	for _, key := range keys {
		delete(rs.byKey, key)
	}
	delete(rs.all, r)
	if len(rs.all) == 0 {
		rs.all, rs.byKey = nil, nil
	}
}

func (rs *refreshes[K]) close() {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.closed = true
	for r := range rs.all {
		if r.cancel != nil {
			r.cancel(ErrClosed)
		}
	}
}
