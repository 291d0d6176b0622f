package store

import (
	"sync"
	"sync/atomic"
)

// A faultQueue holds faults until no lock is held and they can be reported. It
// is safe for concurrent use.
type faultQueue struct {
	handler func(error) // may be nil
	pending atomic.Bool // spares report the lock while there is nothing to report

	mu     sync.Mutex
	faults []error
}

func (q *faultQueue) add(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.faults = append(q.faults, err)
	q.pending.Store(true)
}

// take empties the queue.
func (q *faultQueue) take() []error {
	if !q.pending.Load() {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	faults := q.faults
	q.faults = nil
	q.pending.Store(false)
	return faults
}

// report passes the faults to the handler. The caller must hold no lock.
func (q *faultQueue) report() {
	for _, err := range q.take() {
		if q.handler != nil {
			q.handler(err)
		}
	}
}
