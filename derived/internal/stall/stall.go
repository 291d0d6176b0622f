// Package stall decides when to stop waiting for a derived cache's lock.
//
//	ctx = stall.WithPatience(ctx, 3*time.Second)
//	_, err := cache.Save(ctx, name, r, opts) // may fail with stall.Err
//
// A deadline cannot tell a stopped process from a busy cache or a slow disk.
// Patience can: it runs out only while nobody commits anything.
package stall

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// Err means that patience has run out.
var Err = errors.New("another process holds the cache's lock and makes no progress; it may be stopped")

// Forever is the patience that never runs out.
const Forever = time.Duration(math.MaxInt64)

type patienceKey struct{}

// WithPatience bounds how long a save under the context waits for a holder of the lock who makes
// no progress.
func WithPatience(ctx context.Context, d time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, d)
}

// Patience returns what [WithPatience] has set, or else [Forever].
func Patience(ctx context.Context) time.Duration {
	if d, ok := ctx.Value(patienceKey{}).(time.Duration); ok {
		return d
	}
	return Forever
}

// A Watch remembers since when the lock has been busy with nothing being committed, so that a
// thousand calls beside a stopped process do not each wait for it. It is safe for concurrent use.
type Watch struct {
	active atomic.Bool

	mu    sync.Mutex
	mark  uint64
	since time.Time
}

// Suspected reports whether the lock has been busy ever since the last Observe.
func (w *Watch) Suspected() bool { return w.active.Load() }

// Clear notes that this process has had the lock.
func (w *Watch) Clear() { w.active.Store(false) }

// Observe notes that the lock is busy, and returns for how long the mark of progress has not moved.
func (w *Watch) Observe(mark uint64) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.active.Load() || w.mark != mark {
		w.mark, w.since = mark, time.Now()
		w.active.Store(true)
	}
	return time.Since(w.since)
}
