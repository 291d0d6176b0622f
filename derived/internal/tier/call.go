package tier

import (
	"context"
	"fmt"
	"sync"
	"time"
)

const (
	// A call stalls when it takes longer than its time-out to answer or to move
	// the next stride of bytes. Counting strides catches a remote that trickles.
	stride = 64 << 10

	// grace is how long a cancelled call is awaited before it is abandoned.
	grace = 250 * time.Millisecond
)

// A call runs one method of the remote on a goroutine of its own, so that an
// implementation that panics or ignores its context holds up nobody.
type call struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer   // cancels ctx with errStalled
	done   chan struct{} // closed when the method has returned
	err    error         // valid after done

	mu        sync.Mutex
	inStride  int // bytes moved since the timer was set
	lastMoved time.Time
}

func newCall(ctx context.Context, timeout time.Duration) *call {
	c := &call{done: make(chan struct{}), lastMoved: time.Now()}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	c.timer = time.AfterFunc(timeout, func() { c.cancel(errStalled) })
	return c
}

// run calls f unless c has been cancelled, and then cancels c if nothing else has.
func (c *call) run(f func() error) {
	defer func() {
		if p := recover(); p != nil {
			c.err = fmt.Errorf("%w: panic: %v", errBug, p)
		}
		if c.err != nil && c.ctx.Err() != nil {
			c.err = context.Cause(c.ctx)
		}
		close(c.done)
		c.cancel(nil)
	}()
	c.err = errGoexit
	if c.ctx.Err() == nil {
		c.err = f()
	}
}

var errGoexit = fmt.Errorf("%w: the call ended in runtime.Goexit", errBug)

// moved notes progress, and allows timeout for the next stride if this one is complete.
func (c *call) moved(n int, timeout time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.inStride += n
	c.lastMoved = time.Now()
	if c.inStride >= stride {
		c.inStride = 0
		c.timer.Reset(timeout)
	}
}

// whenIdle calls f once, on a goroutine of its own, if c makes no progress for d before stop is called.
func (c *call) whenIdle(d time.Duration, f func()) (stop func()) {
	var timer *time.Timer // nil once it has been stopped; it belongs to mu
	isDue := func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		left := d - time.Since(c.lastMoved)
		if timer != nil && left > 0 {
			timer.Reset(left)
		}
		return timer != nil && left <= 0 && c.ctx.Err() == nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	timer = time.AfterFunc(d, func() {
		if isDue() {
			f()
		}
	})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

// wait returns the outcome of run, or the reason for giving up on it.
func (c *call) wait() error {
	<-c.ctx.Done()
	c.timer.Stop()
	select {
	case <-c.done:
	case <-time.After(grace):
		return callError{context.Cause(c.ctx)}
	}
	if c.err != nil {
		return callError{c.err}
	}
	return nil
}
