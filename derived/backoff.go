package derived

import (
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/vfs"
)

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
