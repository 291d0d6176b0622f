package store

import (
	"slices"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// minJournal is the journal of a process that has written little: small enough
// to replay in about the time it takes to open the files.
const minJournal = 32 << 10

// An appender writes batches to the head.
type appender struct {
	stack                  *stack
	editor                 *editor
	compactor              *compactor
	standby                standby
	writeback              writeback
	minJournal, maxJournal int
	ordersAhead            bool // a bulk load has its next journal made by the standby

	// Guarded by stack.mu.
	written int // bytes that this process has appended, up to maxJournal
	backoff journal.Backoff
}

// bulkLocked reports whether this process is in a bulk load, that is, whether it
// has written as much as the largest journal holds.
func (a *appender) bulkLocked() bool { return a.written == a.maxJournal }

// appendLocked appends batch to the head. Its error is journal.ErrRaced,
// journal.ErrFull, damage, or a full disk.
func (a *appender) appendLocked(batch []byte) error {
	head := a.stack.head
	if head == nil {
		return journal.ErrFull
	}
	if head.unwritable != nil {
		return journal.ErrFull // making room opens it again, or replaces it
	}
	before := head.journal.Used()
	err := head.guardWrite(func() error { return head.journal.Append(batch, &a.backoff) })
	appended := head.journal.Used() - before
	a.written = min(a.written+appended, a.maxJournal)
	if appended > 0 && a.stack.folder.mount.Indirect {
		a.writeback.appended(head.path)
	}
	if appended > 0 && vfs.IsFull(err) {
		return nil // the record is committed, and only the mark could not be raised
	}
	return err
}

// makeRoomLocked ensures that there is a head which accepts a batch of batchLen
// bytes. It runs inside editor.edit.
func (a *appender) makeRoomLocked(batchLen int) error {
	return a.stack.retryOnDamageLocked(func() error {
		if err := a.editor.repairLocked(); err != nil {
			return err
		}
		if head := a.stack.head; head != nil && head.unwritable == nil {
			accepts := false
			err := head.guard(func() error {
				accepts = head.journal.Accepts(batchLen)
				return nil
			})
			if accepts || err != nil {
				return err
			}
		}
		return a.rotateLocked(batchLen)
	})
}

// rotateLocked starts another head, as large as all that this process has written. A
// bulk load thus soon compacts seldom, and brief processes leave little to replay.
//
// The old head is sealed only once the new one exists, so that on a full disk it still
// takes the batches that fit.
func (a *appender) rotateLocked(batchLen int) error {
	s := a.stack
	beneath, epoch := retain(s.layers), s.epoch
	defer release(beneath)
	size, order := journal.Size(max(a.written, a.minJournal), batchLen), a.standby.takeLocked()
	var head manifest.Entry
	var mapped *layer
	err := s.unlocked(func() (err error) {
		mapped = a.standby.collect(order, size)
		if mapped != nil {
			head = mapped.Entry
			return nil
		}
		head, err = s.folder.createJournal(size, "")
		return err
	})
	if mapped != nil {
		s.incoming = mapped
		defer func() {
			s.incoming = nil
			mapped.release()
		}()
	}
	if err == nil {
		err = a.editor.sealLocked(beneath, a.backoff)
	}
	if err == nil {
		err = a.editor.commitLocked(epoch, slices.Insert(entriesOf(beneath), 0, head))
	}
	if err != nil {
		s.folder.removeUnlisted(head)
		return err
	}
	if countJournals(beneath) > 0 {
		a.compactor.scheduleLocked(compactSealed)
	}
	if a.ordersAhead && a.bulkLocked() {
		a.standby.orderLocked(a.maxJournal)
	}
	if s.head == nil {
		return nil // whoever has broken the lock has sealed it
	}
	return s.head.unwritable
}

// close runs once the background tasks have ended.
func (a *appender) close() {
	a.stack.mu.Lock()
	order := a.standby.takeLocked()
	a.stack.mu.Unlock()
	a.standby.cancel(order)
	a.writeback.finish()
}
