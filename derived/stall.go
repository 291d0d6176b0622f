package derived

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// A stall remembers since when the lock has been busy with nothing being committed, so that a
// thousand hits beside a stopped process do not each wait for it.
type stall struct {
	active atomic.Bool

	mu    sync.Mutex
	mark  uint64
	since time.Time
}

func (s *stall) suspected() bool { return s.active.Load() }

func (s *stall) clear() { s.active.Store(false) }

// observe notes that the lock is busy, and returns for how long the mark of progress has not moved.
func (s *stall) observe(mark uint64) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.active.Load() || s.mark != mark {
		s.mark, s.since = mark, time.Now()
		s.active.Store(true)
	}
	return time.Since(s.since)
}

// backoffFactor is how many times as long as a write took to fail the next one is put off. A full
// btrfs takes tens of milliseconds to refuse a write, which a build cannot afford for each hit.
const backoffFactor = 30

// A backoff puts off the writes that can be done without, while the disk is full.
type backoff struct{ last atomic.Pointer[refusal] }

type refusal struct {
	err   error
	until time.Time
}

// try runs write, unless one has lately found the disk full. Then it returns that error again.
func (b *backoff) try(write func() error) error {
	start := time.Now()
	if last := b.last.Load(); last != nil && start.Before(last.until) {
		return last.err
	}
	err := write()
	if vfs.IsFull(err) {
		b.last.Store(&refusal{err, time.Now().Add(min(backoffFactor*time.Since(start), patiently))})
	}
	return err
}

// clear notes that a write has succeeded.
func (b *backoff) clear() { b.last.Store(nil) }
