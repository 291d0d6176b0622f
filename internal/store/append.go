package store

import (
	"errors"
	"runtime/debug"
	"slices"

	"github.com/larder/larder/internal/store/journal"
)

// minJournal is the journal of a process that has written little: small enough
// to replay in about the time it takes to open the files.
const minJournal = 32 << 10

// An appender writes batches to the head.
type appender struct {
	stack      *stack
	editor     *editor
	compactor  *compactor
	maxJournal int

	// Guarded by stack.mu.
	written int // bytes that this process has appended, up to maxJournal
	backoff journal.Backoff
}

// bulkLocked reports whether this process is in a bulk load, that is, whether it
// has written as much as the largest journal holds.
func (a *appender) bulkLocked() bool { return a.written == a.maxJournal }

// appendLocked appends batch to the head. Its error is journal.ErrRaced,
// journal.ErrFull, damage, or the reason why the head cannot be written.
func (a *appender) appendLocked(batch []byte) (err error) {
	head := a.stack.head
	if head == nil {
		return journal.ErrFull
	}
	if head.unwritable != nil {
		a.stack.head = nil // the next load tries for a writable one
		return head.unwritable
	}
	defer catch(debug.SetPanicOnFault(true), &err, head)
	before := head.journal.Used()
	err = head.journal.Append(batch, &a.backoff)
	if err == nil {
		a.written = min(a.written+head.journal.Used()-before, a.maxJournal)
	} else if !errors.Is(err, journal.ErrRaced) && !errors.Is(err, journal.ErrFull) {
		return head.blame(err)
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
		if head := a.stack.head; head != nil {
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

// rotateLocked seals the head and starts another, as large as all that this
// process has written. A bulk load thus soon compacts seldom, and brief
// processes leave little to replay.
func (a *appender) rotateLocked(batchLen int) error {
	s := a.stack
	if err := a.editor.sealLocked(a.backoff); err != nil {
		return err
	}
	if len(s.layers) > 0 && s.layers[0].journal != nil {
		a.compactor.schedule(compactSealed)
	}
	head, err := s.folder.createJournal(journal.Size(max(a.written, minJournal), batchLen))
	if err != nil {
		return err
	}
	if err := a.editor.commitLocked(s.epoch, slices.Insert(entriesOf(s.layers), 0, head)); err != nil {
		return err
	}
	s.layers[0].journal.AssumeBlank()
	return nil
}
