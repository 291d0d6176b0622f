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
//
// # Loads that hang or are slow
//
// When callers keep giving up on a load, or the last has run out of time, the load's
// context is canceled. It remains the key's one load until it returns, and if it
// succeeds after all, its result counts. Otherwise the next attempt at the key, for
// those who wait now or who come later, may run twice as long, even with nobody
// waiting. So a slow load finishes in the end, and after an outage a hung one is
// replaced within about as long again. A load function must be safe to repeat.
//
// There are two exceptions. A load whose callers all cancel within a second is
// abandoned: it is canceled and detached at once. So is one that has ignored its
// canceled context for ten minutes.
//
// # Locks
//
// The order is shard.mu, run.mu, and then slowKeys.mu or lazyContext.mu. No load
// function or hook runs under any of them.
package flight

import (
	"context"
	"sync/atomic"

	"github.com/larder/larder/internal/warn"
)

// A Group holds the loads in progress. The zero value is ready; set its fields
// before first use.
type Group[K comparable, V any] struct {
	// Retain and Release, if set, serve results that count their references. A
	// successful load's result belongs to the Group, each caller gets
	// Retain(result), and Release(result) follows the last Retain, or the load
	// itself if every caller has left.
	Retain  func(V) V
	Release func(V)
	// Log, if set, gets the stack of a panicking load, which the callers'
	// own panics cannot show.
	Log *warn.Logger
	// Unsharded keeps all loads under one lock, which makes [Group.Idle] one read.
	Unsharded bool

	table atomic.Pointer[table[K, V]] // nil until the first load
}

// A Load is a running load's view of itself.
type Load struct{ detached atomic.Bool }

// Detached reports whether the result must not be kept: the key was written,
// or the load was abandoned, so that later writes would go unnoticed.
func (l *Load) Detached() bool { return l.detached.Load() }

// A Result is the outcome of loading one key.
type Result[V any] struct {
	Value V
	Err   error
}

// A Call is the load of one key. A batch's load function sets its Result.
type Call[K comparable, V any] struct {
	Key K
	Result[V]
	Load

	// users counts the waiters and the load, and the last of them releases the
	// value. It is kept only for a Group that has a Release.
	users atomic.Int32
	shard *shard[K, V]
	run   *run[K, V]
}

// Do returns the result of load, running it unless a load of key is under
// way. If ctx ends first, Do returns its error and the load goes on for the
// others. The load's context has the first caller's values and ends when the
// last caller has left, except as the package overview says. If load panics,
// every caller panics with that value. The key must equal itself.
func (g *Group[K, V]) Do(ctx context.Context, key K, load func(context.Context, *Load) (V, error)) (V, error) {
	var zero V
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	var own *run[K, V]
	w := g.join(key, func() *Call[K, V] {
		c := newSoloCall[K, V](ctx)
		own = c.run
		return c
	})
	defer g.drop(w.call)
	if own != nil {
		g.start(ctx, own, loadFunc[K, V]{one: load})
	}
	if err := w.wait(ctx); err != nil {
		g.leave(w, err)
		return zero, err
	}
	result := g.resultOf(w.call)
	return result.Value, result.Err
}

// DoMany is [Group.Do] for several keys, and returns their results in order. It
// calls load at most once (unless that hangs), with those keys that are not being
// loaded already. The load's context ends when nobody waits for any of them. The
// error is that of ctx.
func (g *Group[K, V]) DoMany(ctx context.Context, keys []K, load func(context.Context, []*Call[K, V])) ([]Result[V], error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	own := new(run[K, V])
	own.init(ctx)
	waiters := make([]waiter[K, V], len(keys))
	for i, key := range keys {
		waiters[i] = g.join(key, own.addCall)
	}
	defer func() {
		for _, w := range waiters {
			g.drop(w.call)
		}
	}()
	if len(own.calls) > 0 {
		g.start(ctx, own, loadFunc[K, V]{many: load})
	}
	if err := g.waitForAll(ctx, waiters); err != nil {
		return nil, err
	}
	results := make([]Result[V], len(keys))
	for i, w := range waiters {
		results[i] = g.resultOf(w.call)
	}
	return results, nil
}

// join makes the caller a waiter for key's call, which newCall makes if there is
// none.
func (g *Group[K, V]) join(key K, newCall func() *Call[K, V]) waiter[K, V] {
	s := g.shardToAdd(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.findLocked(key); c != nil {
		if w, ok := c.enter(); ok {
			g.hold(c, 1)
			return w
		}
		s.detachLocked(c) // it is being abandoned
	}
	c := newCall()
	c.Key, c.shard = key, s
	g.hold(c, 2) // the load and this caller
	s.addLocked(c)
	return waiter[K, V]{call: c}
}

func (g *Group[K, V]) hold(c *Call[K, V], users int32) {
	if g.Release != nil {
		c.users.Add(users)
	}
}

func (g *Group[K, V]) drop(c *Call[K, V]) {
	if g.Release != nil && c.users.Add(-1) == 0 && c.Err == nil {
		g.Release(c.Value)
	}
}

// resultOf returns one caller's copy of a finished call's result.
func (g *Group[K, V]) resultOf(c *Call[K, V]) Result[V] {
	switch {
	case c.Err != nil:
		return Result[V]{Err: c.Err}
	case g.Retain != nil:
		return Result[V]{Value: g.Retain(c.Value)}
	}
	return c.Result
}
