package tier

import "sync"

// goroutines is a [sync.WaitGroup] that may be added to while it is waited for.
// It then starts the goroutine all the same, which finds its context ended.
type goroutines struct {
	mu      sync.Mutex
	closed  bool
	running sync.WaitGroup
}

func (g *goroutines) start(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		go f()
	} else {
		g.running.Go(f)
	}
}

func (g *goroutines) wait() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.running.Wait()
}
