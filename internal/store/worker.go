package store

import "sync"

// A worker runs tasks one at a time on a goroutine, which ends when there are no
// more. It is safe for concurrent use.
type worker struct {
	mu      sync.Mutex
	next    func()        // the task to run after the current one
	done    chan struct{} // closed when the goroutine has run its last task; nil if there is none
	stopped bool
}

// start has task run, in the place of any that is still waiting. The goroutine
// calls last once it no longer counts as running, so that last may call wait.
func (w *worker) start(task, last func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped {
		return
	}
	w.next = task
	if w.done == nil {
		w.done = make(chan struct{})
		go w.run(last)
	}
}

func (w *worker) run(last func()) {
	for task := w.take(); task != nil; task = w.take() {
		task()
	}
	last()
}

// take returns the next task, or nil after marking the goroutine as ended.
func (w *worker) take() func() {
	w.mu.Lock()
	defer w.mu.Unlock()
	task := w.next
	w.next = nil
	if task == nil {
		close(w.done)
		w.done = nil
	}
	return task
}

// wait refuses further tasks, and returns when the last has ended.
func (w *worker) wait() {
	w.mu.Lock()
	done := w.done
	w.stopped, w.next = true, nil
	w.mu.Unlock()
	if done != nil {
		<-done
	}
}
