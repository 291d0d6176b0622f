// Package flight runs a load once for all the concurrent callers of a key.
//
// Unlike singleflight it has typed keys, lets each caller leave on its own,
// and lets a write detach a load so that a stale result is not kept. A cache
// uses it like this, where L is whichever lock orders its writes to the key:
//
//	write:  lock L; change the entry; Detach(key); unlock L
//	load:   look in the cache again; compute;
//	        lock L; store unless Detached(); unlock L
//
// A load that starts before the Detach is detached. One that starts after it
// sees the write when it looks again.
package flight

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/warn"
)

var errGoexit = errors.New("the load function called runtime.Goexit")

// A Group holds the loads in progress. The zero value is ready; set its fields
// before first use. Its lock is a leaf: no hook or load runs under it.
type Group[K comparable, V any] struct {
	// Share and Release, if set, serve results that count their references. A
	// successful load's result belongs to the Group, each caller gets
	// Share(result), and Release(result) follows the last Share, or the load
	// itself if every caller has left.
	Share   func(V) V
	Release func(V)
	// Log, if set, gets the stack of a panicking load, which the callers'
	// own panics cannot show.
	Log *warn.Logger

	active atomic.Int32 // len(calls), so that a write with no load takes no lock

	mu    sync.Mutex
	calls map[K]*call[V]
}

// A Load is a running load's view of itself.
type Load struct{ detached atomic.Bool }

// Detached reports whether the result must not be kept: the key was written,
// or every caller left, so that later writes would go unnoticed.
func (l *Load) Detached() bool { return l.detached.Load() }

type call[V any] struct {
	Load
	cancel  context.CancelFunc
	done    chan struct{}
	waiters int          // guarded by Group.mu
	users   atomic.Int32 // the waiters and the load; the last one releases value

	// Set before done is closed.
	value    V
	err      error
	panicked any
}

// Do returns the result of load, running it unless a load of key is under
// way. If ctx ends first, Do returns its error and the load goes on for the
// others. The load's context has the first caller's values and ends when the
// last caller has left. If load panics, every caller panics with that value.
// The key must equal itself.
func (g *Group[K, V]) Do(ctx context.Context, key K, load func(context.Context, *Load) (V, error)) (V, error) {
	var zero V
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	c, loadCtx := g.join(ctx, key)
	defer g.drop(c)
	switch {
	case loadCtx == nil:
	case ctx.Done() == nil:
		g.run(loadCtx, key, c, load) // this caller cannot leave, so spare a goroutine
	default:
		go g.run(loadCtx, key, c, load)
	}

	select {
	case <-c.done:
	case <-ctx.Done():
		g.leave(key, c)
		return zero, ctx.Err()
	}
	switch {
	case c.panicked != nil:
		panic(c.panicked)
	case c.err != nil:
		return zero, c.err
	case g.Share != nil:
		return g.Share(c.value), nil
	}
	return c.value, nil
}

// join adds a waiter to key's call. If the call is new, it also returns the
// context to run it with.
func (g *Group[K, V]) join(ctx context.Context, key K) (c *call[V], loadCtx context.Context) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c = g.calls[key]; c == nil {
		c = &call[V]{done: make(chan struct{})}
		loadCtx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
		c.users.Store(1)
		if g.calls == nil {
			g.calls = make(map[K]*call[V])
		}
		g.calls[key] = c
		g.active.Add(1)
	}
	c.waiters++
	c.users.Add(1)
	return c, loadCtx
}

func (g *Group[K, V]) run(ctx context.Context, key K, c *call[V], load func(context.Context, *Load) (V, error)) {
	defer close(c.done)
	defer g.drop(c) // first, so that Release has run by the time the last caller returns
	defer func() {
		c.panicked = recover()
		g.mu.Lock()
		g.detachLocked(key, c)
		g.mu.Unlock()
		c.cancel()
		if c.panicked != nil && g.Log != nil {
			g.Log.Once("larder: a load function panicked", fmt.Errorf("%v", c.panicked),
				slog.String("stack", string(debug.Stack())))
		}
	}()
	c.err = errGoexit // stands unless load returns
	c.value, c.err = load(ctx, &c.Load)
}

// leave withdraws a waiter, and abandons the load if that was the last.
func (g *Group[K, V]) leave(key K, c *call[V]) {
	g.mu.Lock()
	c.waiters--
	last := c.waiters == 0
	if last {
		g.detachLocked(key, c)
	}
	g.mu.Unlock()
	if last {
		c.cancel()
	}
}

func (g *Group[K, V]) drop(c *call[V]) {
	if c.users.Add(-1) == 0 && c.err == nil && g.Release != nil {
		g.Release(c.value)
	}
}

// Detach marks key's load, if any, as not to be kept. Its callers still get
// the result, and later callers start afresh.
func (g *Group[K, V]) Detach(key K) {
	if g.Idle() {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if c := g.calls[key]; c != nil {
		g.detachLocked(key, c)
	}
}

// DetachAll detaches every load.
func (g *Group[K, V]) DetachAll() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, c := range g.calls {
		g.detachLocked(key, c)
	}
}

// Idle reports that there is no load to detach, which spares a write from
// building a key for [Group.Detach].
func (g *Group[K, V]) Idle() bool { return g.active.Load() == 0 }

func (g *Group[K, V]) detachLocked(key K, c *call[V]) {
	if !c.detached.Swap(true) {
		delete(g.calls, key)
		g.active.Add(-1)
	}
}
