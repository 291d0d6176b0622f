package flight

import (
	"context"
	"sync"
	"time"
)

// A lazyContext is context.WithCancel(context.WithoutCancel(values)), made on
// first use. A quick load never looks at its context, and saves the allocations.
type lazyContext struct {
	values context.Context

	mu       sync.Mutex
	canceled bool
	made     context.Context
	stop     context.CancelFunc
}

func (*lazyContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *lazyContext) Done() <-chan struct{}     { return c.get().Done() }
func (c *lazyContext) Err() error                { return c.get().Err() }
func (c *lazyContext) Value(key any) any         { return c.get().Value(key) }

func (c *lazyContext) get() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.made == nil {
		c.made, c.stop = context.WithCancel(context.WithoutCancel(c.values))
		if c.canceled {
			c.stop()
		}
	}
	return c.made
}

func (c *lazyContext) cancel() {
	c.mu.Lock()
	c.canceled = true
	stop := c.stop
	c.mu.Unlock()
	if stop != nil {
		stop()
	}
}
