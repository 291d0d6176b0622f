package store

import (
	"errors"
	"slices"

	"github.com/larder/larder/internal/vfs"
)

// This file decides when a compaction runs, and on which goroutine.

// scheduleLocked asks for a compaction, to be done when the locks are released.
func (c *compactor) scheduleLocked(s scope) { c.due.Store(max(c.due.Load(), int32(s))) }

// takeDue returns the scope that has been scheduled, and leaves it to the caller.
func (c *compactor) takeDue() scope {
	if c.due.Load() == int32(compactNothing) {
		return compactNothing
	}
	return scope(c.due.Swap(int32(compactNothing)))
}

// backlog returns the number of journals beneath the newest, and of all layers.
func (c *compactor) backlog() (journals, layers int) {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return countJournals(c.stack.layers) - 1, len(c.stack.layers)
}

// runScheduled does a scheduled compaction on the caller's goroutine, so that a
// brief process finishes what it begins.
func (c *compactor) runScheduled(s scope) {
	if s == compactNothing || s == compactLight && c.startForOpener() {
		return
	}
	err := c.compact(s)
	if s == compactLight && (vfs.IsReadOnly(err) || vfs.IsFull(err)) {
		return // a reader loses nothing by that
	}
	if vfs.IsFull(err) {
		_, _ = c.mergeJournals(compactOldest) // which needs little room, and frees more
	}
	c.queueFault(err)
}

// startForOpener has the journals that a bulk load has left merged in the background,
// and reports whether it does. It first seals the head. So if this process exits too soon,
// the next finds no head, and does the work before it goes on.
func (c *compactor) startForOpener() (started bool) {
	s := c.stack
	s.mu.Lock()
	worthwhile := s.head != nil && journalBytes(s.layers) > maxCacheJournal/2
	s.mu.Unlock()
	if !worthwhile || c.turn.take() != nil {
		return false
	}
	err := c.editor.edit(noWait, func() error {
		if err := c.editor.repairLocked(); err != nil {
			return err
		}
		return c.editor.sealLocked(s.layers, 0)
	})
	done := make(chan struct{})
	started = err == nil && c.tasks.start(func() {
		_ = c.compact(compactJournals) // a reader loses nothing by a failure
		c.turn.release()
		close(done)
	})
	if !started {
		c.turn.release()
		return false
	}
	c.opening.Store(&done)
	return true
}

// finishForOpener waits for the merge that startForOpener has begun, if any.
func (c *compactor) finishForOpener() {
	if done := c.opening.Load(); done != nil {
		<-*done
	}
}

func (c *compactor) queueFault(err error) {
	harmless := []error{nil, errBusy, errNotLive, errInputsGone, ErrClosed}
	if !slices.ContainsFunc(harmless, func(e error) bool { return errors.Is(err, e) }) {
		c.stack.faults.add(err)
	}
}

// runForBulkLoad compacts in the background. It waits if that has fallen behind, so
// that the writer can exit at any time and leave the next process no more than two
// journals to replay.
func (c *compactor) runForBulkLoad() {
	if journals, _ := c.backlog(); journals >= 2 {
		c.journals.Lock() // the background may be about to finish
		journals, _ = c.backlog()
		c.journals.Unlock()
		if journals >= 2 {
			_, err := c.mergeJournals(compactJournals)
			c.queueFault(err)
		}
	}
	c.tasks.start(func() {
		err := c.compact(compactSealed)
		if errors.Is(err, errBusy) {
			_, err = c.mergeJournals(compactJournals)
		}
		c.queueFault(err)
	})
}
