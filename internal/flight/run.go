package flight

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

var errGoexit = errors.New("the load function called runtime.Goexit")

// A run is the execution of one load function, for one key or for a batch. It
// makes one attempt, or more if an attempt seems to hang.
type run[K comparable, V any] struct {
	calls    []*Call[K, V] // complete before the run starts
	panicked any           // set before the run finishes
	waiters  atomic.Int32  // over all calls

	mu       sync.Mutex
	began    time.Time // of the attempt; zero for the first if its caller cannot leave
	slow     bool      // it has outlasted all its callers at some time
	closed   bool      // nobody is waiting, and nobody may join
	finished bool
	done     chan struct{} // closed at the finish; made by the first who has to wait
	attempt  *lazyContext  // the current attempt's context
	patience *patience     // nil until a caller joins or leaves

	firstAttempt lazyContext
}

func (r *run[K, V]) init(ctx context.Context) {
	r.firstAttempt.values = ctx
	r.attempt = &r.firstAttempt
}

// addCall adds a call, with its first waiter, to a run that has yet to start.
func (r *run[K, V]) addCall() *Call[K, V] {
	c := &Call[K, V]{run: r}
	r.calls = append(r.calls, c)
	r.waiters.Add(1)
	return c
}

// newSoloCall returns a call with its first waiter and a run of its own, in one
// allocation.
func newSoloCall[K comparable, V any](ctx context.Context) *Call[K, V] {
	solo := new(struct {
		call  Call[K, V]
		run   run[K, V]
		calls [1]*Call[K, V]
	})
	solo.call.run = &solo.run
	solo.calls[0] = &solo.call
	solo.run.calls = solo.calls[:]
	solo.run.init(ctx)
	solo.run.waiters.Store(1)
	return &solo.call
}

// A loadFunc is the function given to Do or the one given to DoMany.
type loadFunc[K comparable, V any] struct {
	one  func(context.Context, *Load) (V, error)
	many func(context.Context, []*Call[K, V])
}

// attempt sets the result of each call.
func (f loadFunc[K, V]) attempt(ctx context.Context, calls []*Call[K, V]) {
	if f.one != nil {
		c := calls[0]
		c.Err = errGoexit // stands unless the function returns
		c.Value, c.Err = f.one(ctx, &c.Load)
		return
	}
	for _, c := range calls {
		c.Err = errGoexit // likewise, or unless the function has set the result
	}
	f.many(ctx, calls)
}

// start runs r for a caller with this context.
func (g *Group[K, V]) start(ctx context.Context, r *run[K, V], load loadFunc[K, V]) {
	if ctx.Done() == nil {
		g.execute(r, load) // this caller cannot leave, so spare a goroutine
		return
	}
	r.mu.Lock()
	r.began = time.Now()
	r.mu.Unlock()
	go g.execute(r, load)
}

func (g *Group[K, V]) execute(r *run[K, V], load loadFunc[K, V]) {
	defer r.finish()
	defer func() { g.conclude(r, recover()) }()
	calls, ctx := r.calls, &r.firstAttempt
	for {
		load.attempt(ctx, calls)
		if !slices.ContainsFunc(calls, (*Call[K, V]).failed) {
			return
		}
		ctx = r.nextAttempt()
		if ctx == nil {
			return
		}
		calls = slices.DeleteFunc(slices.Clone(calls), func(c *Call[K, V]) bool { return !c.failed() })
	}
}

func (c *Call[K, V]) failed() bool { return c.Err != nil }

// nextAttempt returns the context with which to try again, or nil if the failure
// stands. It stands unless the attempt was canceled for taking too long.
func (r *run[K, V]) nextAttempt() *lazyContext {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = r.waiters.Load() == 0
	if r.closed || !r.patience.isExhausted() {
		return nil
	}
	r.patience.renew()
	r.began = r.patience.since
	r.attempt = &lazyContext{values: r.attempt.values}
	return r.attempt
}

// conclude gives up the run's hold on its calls. It comes before finish, so that
// Release has run by the time the last caller returns.
func (g *Group[K, V]) conclude(r *run[K, V], panicked any) {
	r.panicked = panicked
	r.detachCalls()
	g.noteSuccesses(r)
	r.attempt.cancel() // only this goroutine writes the field
	if panicked != nil && g.Log != nil {
		g.Log.Once("larder: a load function panicked", fmt.Errorf("%v", panicked),
			slog.String("stack", string(debug.Stack())))
	}
	for _, c := range r.calls {
		g.drop(c)
	}
}

func (r *run[K, V]) detachCalls() {
	for _, c := range r.calls {
		c.detach()
	}
}

func (r *run[K, V]) finish() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.finished = true
	r.patience.stopTimer()
	if r.done != nil {
		close(r.done)
	}
}
