package lrudisk

import "sync"

// A chore is work that a goroutine does in the background when it falls due.
// The goroutine ends as soon as the work is done or fails, so an idle cache has
// none and a lasting fault cannot make one spin.
type chore struct {
	dueLocked func() bool
	run       func() error
	failure   string // the warning when run fails in the background

	mu      sync.Mutex // held while run runs
	started bool       // guarded by Cache.mu
}

func (c *Cache) startLocked(job *chore) {
	if job.started || c.closed || !job.dueLocked() {
		return
	}
	job.started = true
	c.calls.Go(func() {
		for again := true; again; {
			err := c.finish(job)
			c.survive(job.failure, err)
			c.mu.Lock()
			again = err == nil && job.dueLocked()
			job.started = again
			c.mu.Unlock()
		}
	})
}

func (c *Cache) start(job *chore) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.startLocked(job)
}

// finish waits for the job if it is running, and then runs it if it is due.
func (c *Cache) finish(job *chore) error {
	job.mu.Lock()
	defer job.mu.Unlock()
	c.mu.Lock()
	due := job.dueLocked()
	c.mu.Unlock()
	if !due {
		return nil
	}
	return job.run()
}
