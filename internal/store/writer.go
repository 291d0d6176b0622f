package store

import (
	"errors"
	"time"

	"github.com/larder/larder/internal/store/memtable"
)

// A writer sends each write of a Cache to the disk, or else to the overlay. After a
// failure it tries the disk again now and then, and brings the overlay's writes there.
// It is guarded by stack.mu, which it releases while it waits for the disk.
type writer struct {
	stack    *stack
	editor   *editor
	disk     diskWriter
	reader   *reader
	follower *follower
	overlay  *overlay
	readOnly bool // writes stay in the overlay

	failing bool      // the last write that tried the disk failed
	retry   time.Time // when to try the disk again
}

// writeLocked carries out op, and appends the key's previous value to dst.
func (w *writer) writeLocked(op *write, dst []byte) (old []byte, had bool) {
	if op.tombstone && op.only == nil {
		w.follower.signals.announceDeletion(op.hash)
	}
	if w.mayTryDiskLocked() {
		old, had, err := w.disk.writeLocked(op, dst)
		w.failing = err != nil
		if err == nil {
			return old, had
		}
		if !errors.Is(err, errClearPending) && !w.stack.closed.Load() {
			w.stack.faults.add(err)
			w.backOff(0)
		}
	}
	if w.stack.closed.Load() {
		return nil, false
	}
	return w.holdLocked(op, dst)
}

// mayTryDiskLocked first drains the overlay, if it is time to try that again.
func (w *writer) mayTryDiskLocked() bool {
	switch {
	case w.readOnly:
		return false
	case !w.failing && w.overlay.isEmpty():
		return true
	case time.Now().Before(w.retry):
		return !w.failing
	}
	_ = w.drainLocked() // the first fault has been reported
	return true
}

// backOff keeps the tries of a failing disk to a small part of the time.
func (w *writer) backOff(took time.Duration) {
	const leastPause, share = 10 * time.Millisecond, 20
	if retry := time.Now().Add(max(leastPause, share*took)); retry.After(w.retry) {
		w.retry = retry
	}
}

// holdLocked is writeLocked for the overlay.
func (w *writer) holdLocked(op *write, dst []byte) (old []byte, had bool) {
	current := w.reader.catchUpLocked() == nil && (w.readOnly && op.only == nil || w.follower.confirmLocked())
	layers, signals := w.overlay.over(w.stack.layers), w.follower.signals
	ticket := signals.ticket(op.hash) // before the condition's is checked
	old, had, err := op.lookup(layers, dst)
	if err != nil {
		defer w.stack.dropDamagedLocked(err)
		old, current = dst, false
	}
	digest := digestOf(old[len(dst):], had)
	holding := findHeld(w.overlay.mem, &op.query).unlessLapsed(&op.query, old[len(dst):], had, layers, signals)
	if holding != nil {
		old, had = holding.appendValue(dst)
	}
	if !op.allowed(old[len(dst):], had, holding, signals) {
		return old, had
	}

	var kind byte
	switch {
	case op.only != nil && (op.tombstone || !current):
		return old, had
	case op.only != nil:
		kind = heldFill
	case op.tombstone:
		kind = heldDeletion
	default:
		kind = heldValue
	}
	// The writes of a read-only Cache are its private view. In any other, neither its own
	// pending Clear nor a value that damage has hidden must later pass for a newer write.
	if kind != heldFill && (w.readOnly || w.overlay.clears > 0 || !current || w.stack.doubtful) {
		digest = anyDigest
	}
	if w.overlay.put(&op.query, newHeldWrite(kind, digest, ticket, layers, op.value)) {
		w.reader.publishLocked()
	}
	return old, had
}

// clearLocked is [Cache.Clear].
func (w *writer) clearLocked() error {
	w.overlay.clear()
	w.reader.publishLocked()
	return w.drainLocked()
}

// drainLocked brings what the overlay holds to the disk.
func (w *writer) drainLocked() error {
	if w.readOnly || w.overlay.isEmpty() {
		return nil
	}
	began := time.Now()
	// Others may add to the overlay whenever stack.mu is released.
	for !w.overlay.isEmpty() {
		var err error
		if w.overlay.clears > 0 {
			err = w.drainClearLocked()
		} else {
			err = w.drainWritesLocked()
		}
		if err != nil && !errors.Is(err, errClearPending) {
			w.backOff(time.Since(began))
			return err
		}
	}
	w.failing = false
	return nil
}

func (w *writer) drainWritesLocked() error {
	for o := range memtable.Ops(w.overlay.mem.Batch()) {
		q := newQuery(o.Key)
		held := findHeld(w.overlay.mem, &q)
		if held == nil {
			continue
		}
		if left := held.unlessDeleted(&q, w.follower.signals); left != nil {
			held = left
		}
		op := newWrite(o.Key, held.value(), held.kind() == heldDeletion, &condition{held: held})
		if _, _, err := w.disk.writeLocked(&op, nil); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) drainClearLocked() error {
	return w.stack.unlocked(func() error {
		return w.editor.editPatiently(func() error {
			clears := w.overlay.clears
			if clears == 0 {
				return nil // another goroutine has done it
			}
			w.follower.signals.announceClear()
			if err := w.editor.clearLocked(); err != nil {
				return err
			}
			w.overlay.clears -= clears
			w.reader.publishLocked()
			return nil
		})
	})
}
