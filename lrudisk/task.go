package lrudisk

import (
	"sync"
	"sync/atomic"
)

// A gate counts the calls, edits and tasks that Close must wait for.
type gate struct {
	state atomic.Int64 // how many are inside, plus gateClosed if no more may enter

	mu    sync.Mutex
	empty sync.Cond // signalled when the last one leaves a closed gate
}

const gateClosed = 1 << 62

// newGate returns a closed gate.
func newGate() *gate {
	g := new(gate)
	g.empty.L = &g.mu
	g.close()
	return g
}

func (g *gate) open()          { g.state.And(^gateClosed) }
func (g *gate) close()         { g.state.Or(gateClosed) }
func (g *gate) isClosed() bool { return g.state.Load() >= gateClosed }

// enter fails with ErrClosed, or else must be followed by leave.
func (g *gate) enter() error {
	if g.state.Add(1) >= gateClosed {
		g.leave()
		return ErrClosed
	}
	return nil
}

func (g *gate) leave() {
	if g.state.Add(-1) == gateClosed {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.empty.Broadcast()
	}
}

// do runs call inside the gate.
func (g *gate) do(call func() error) error {
	if err := g.enter(); err != nil {
		return err
	}
	defer g.leave()
	return call()
}

// wait returns when the gate, which must be closed, is empty.
func (g *gate) wait() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for g.state.Load() != gateClosed {
		g.empty.Wait()
	}
}

// A task is work that a goroutine does in the background when it falls due.
// The goroutine ends as soon as the work is done or fails, so an idle cache has
// none and a lasting fault cannot make one spin.
type task struct {
	gate *gate
	due  func() bool
	run  func() error
	warn func(error) // gets the result of a run in the background

	started atomic.Bool // a goroutine has the task
	mu      sync.Mutex  // held while run runs
}

// wake starts the task's goroutine, unless it has one or the cache is closed.
// It may be called under any lock.
func (t *task) wake() {
	if t.started.Load() || t.gate.enter() != nil {
		return
	}
	if t.started.Swap(true) {
		t.gate.leave()
		return
	}
	go func() {
		defer t.gate.leave()
		err := t.finish()
		t.warn(err)
		t.started.Store(false)
		if err == nil {
			t.wakeIfDue() // a wake during the run did nothing
		}
	}()
}

func (t *task) wakeIfDue() {
	if t.due() {
		t.wake()
	}
}

// finish waits for the task if it is running, and then runs it if it is due.
func (t *task) finish() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.due() {
		return nil
	}
	return t.run()
}
