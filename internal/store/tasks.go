package store

import "sync"

// A taskGroup runs the background work of a store. It is safe for concurrent use.
type taskGroup struct {
	faults *faultQueue

	mu      sync.Mutex
	stopped bool
	running sync.WaitGroup
}

// start runs task on a goroutine, unless wait has been called, and reports whether it
// does. The faults are reported once the task no longer counts as running, since the
// handler may close the store.
func (g *taskGroup) start(task func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped {
		return false
	}
	g.running.Add(1)
	go func() {
		task()
		g.running.Done()
		g.faults.report()
	}()
	return true
}

// wait refuses further tasks, and returns when the last has ended.
func (g *taskGroup) wait() {
	g.mu.Lock()
	g.stopped = true
	g.mu.Unlock()
	g.running.Wait()
}
