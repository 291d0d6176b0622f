package flight

import (
	"context"
	"time"
)

// A waiter is one caller's interest in one call.
type waiter[K comparable, V any] struct {
	call *Call[K, V]
	late bool // it came after another waiter had given up
}

// enter adds a waiter to a call that has had one already. It reports false if the
// call's run will give no result worth waiting for.
func (c *Call[K, V]) enter() (waiter[K, V], bool) {
	r := c.run
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || r.patience.isExhausted() && time.Since(r.patience.exhausted) >= deafAfter {
		return waiter[K, V]{}, false
	}
	r.waiters.Add(1)
	if r.patience == nil {
		r.patience = newPatience()
	}
	return waiter[K, V]{call: c, late: r.patience.someoneLeft}, true
}

// wait returns when the call has its result, or with the error of ctx. It raises
// the load's panic.
func (w waiter[K, V]) wait(ctx context.Context) error {
	r := w.call.run
	if done := r.doneUnlessFinished(); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if r.panicked != nil {
		panic(r.panicked)
	}
	return nil
}

func (r *run[K, V]) doneUnlessFinished() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.finished {
		return nil
	}
	if r.done == nil {
		r.done = make(chan struct{})
	}
	return r.done
}

// waitForAll waits for each call. If ctx ends or a load has panicked, it leaves
// those that remain.
func (g *Group[K, V]) waitForAll(ctx context.Context, waiters []waiter[K, V]) error {
	defer func() {
		for _, w := range waiters {
			g.leave(w, ctx.Err())
		}
	}()
	for ; len(waiters) > 0; waiters = waiters[1:] {
		if err := waiters[0].wait(ctx); err != nil {
			return err
		}
	}
	return nil
}
