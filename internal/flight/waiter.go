package flight

import (
	"context"
	"errors"
	"time"
)

// A waiter is one caller's interest in one call.
type waiter[K comparable, V any] struct {
	call *Call[K, V]
	late bool // it came after another waiter had given up
}

// enter adds a waiter to a call that has one already. It reports false if the
// call's run has been abandoned.
func (c *Call[K, V]) enter() (waiter[K, V], bool) {
	r := c.run
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiters.Load() == 0 {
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

// leave withdraws a waiter that has given up for the given cause. If the run is to
// outlast its callers, a timer takes the waiter's place.
func (g *Group[K, V]) leave(w waiter[K, V], cause error) {
	timedOut := errors.Is(cause, context.DeadlineExceeded)
	if timedOut {
		if rest := g.linger(w.call.run); rest > 0 {
			time.AfterFunc(rest, func() { g.withdraw(w, true) })
			return
		}
	}
	g.withdraw(w, timedOut)
}

// linger returns how much longer r may run with nobody waiting. Only its first
// call for a run returns more than zero.
func (g *Group[K, V]) linger(r *run[K, V]) time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.began.IsZero() || r.lingered || r.finished {
		return 0
	}
	r.lingered = true
	t := g.table.Load()
	allowed := t.timeouts.allowance(t.hash(r.calls[0].Key), r.began)
	rest := allowed - time.Since(r.began)
	if rest > 0 {
		r.patience = &patience{since: r.began, allowed: max(allowed, leastPatience), someoneLeft: true}
	}
	return rest
}

// withdraw takes a waiter off its run. It abandons the run if that was the last,
// and cancels the attempt if that seems to hang.
func (g *Group[K, V]) withdraw(w waiter[K, V], timedOut bool) {
	r := w.call.run
	r.mu.Lock()
	attempt, began := r.attempt, r.began
	abandoned := r.waiters.Add(-1) == 0 && !r.finished
	hung := r.patience != nil && r.patience.noteDeparture(w.late)
	r.mu.Unlock()
	if abandoned {
		if timedOut {
			t := g.table.Load()
			t.timeouts.remember(t.hash(r.calls[0].Key), time.Since(began))
		}
		r.detachCalls()
	}
	if abandoned || hung {
		attempt.cancel()
	}
}
