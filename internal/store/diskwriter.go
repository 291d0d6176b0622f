package store

import (
	"errors"
	"time"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
)

const (
	// probeInterval is how long a Cache may go on appending to a journal that has
	// been deleted.
	probeInterval = 100 * time.Microsecond
	// bulkProbeInterval is longer, because the system call that looks would take a
	// tenth of a bulk load.
	bulkProbeInterval = time.Millisecond
)

var (
	errClearPending = errors.New("a Clear has yet to reach the disk")
	errEvictFirst   = errors.New("the entry needs room under the limit")
)

// A diskWriter appends the writes of a Cache to the head. It is guarded by stack.mu.
type diskWriter struct {
	engine   *engine
	reader   *reader
	follower *follower
	overlay  *overlay
	budget   *budget // nil if there is no limit

	filter keyFilter
	batch  []byte // scratch space
	probed int64  // when it last checked that the head has not been deleted, by follower.clock
}

// writeLocked carries out op, and appends the key's previous value to dst. It may
// release stack.mu meanwhile.
func (d *diskWriter) writeLocked(op *write, dst []byte) (old []byte, had bool, err error) {
	s := &d.engine.stack
	for repairs, first := 0, true; err == nil; first = false {
		if s.closed.Load() {
			return nil, false, ErrClosed
		}
		if d.overlay.clears > 0 {
			return nil, false, errClearPending
		}
		d.prefetchLocked(&op.query)
		batch := d.encodeLocked(op)
		old, had, err = d.tryLocked(op, batch, dst, first)
		switch {
		case err == nil:
			return old, had, nil
		case errors.Is(err, journal.ErrRaced):
			err = nil
		case errors.Is(err, journal.ErrFull), errors.Is(err, errNotLive):
			size := len(batch)
			err = s.unlocked(func() error { return d.makeRoom(size) })
		case s.noteDamageLocked(err) && repairs < maxRepairs:
			repairs++
			err = nil
		}
	}
	return nil, false, err
}

func (d *diskWriter) prefetchLocked(q *query) {
	s := &d.engine.stack
	q.prefetch(uncovered(s.layers))
	if d.filter.keys != nil && s.head != nil {
		d.filter.keys.Prefetch(q.memtableHash())
		s.head.mem.Prefetch(q.memtableHash())
	}
}

// encodeLocked returns op as a batch, which is valid until stack.mu is released.
func (d *diskWriter) encodeLocked(op *write) []byte {
	batch := memtable.Op{Key: op.key, Value: op.value, Tombstone: op.tombstone}.Append(d.batch[:0])
	if cap(batch) <= maxCacheJournal {
		d.batch = batch
	}
	return batch
}

// tryLocked makes one try at appending batch, the encoding of op.
func (d *diskWriter) tryLocked(op *write, batch, dst []byte, first bool) (old []byte, had bool, err error) {
	s, signals := &d.engine.stack, d.follower.signals
	// An append fails if the stack is behind, so the first try need not catch up.
	optimistic := first && s.head != nil && d.follower.live.isHeld() && !d.probeDueLocked()
	if !optimistic {
		err = d.catchUpLocked()
	}
	if err == nil {
		old, had, err = op.lookup(d.filter.candidates(s.layers, &op.query), dst)
	}
	if err != nil {
		return nil, false, err
	}
	// Until damage is repaired, others may still see a value that this process has dropped.
	redundant := s.epoch != 0 && op.changesNothing(old[len(dst):], had)
	holding := findHeld(d.overlay.mem, &op.query).unlessLapsed(&op.query, old[len(dst):], had, s.layers, signals)
	if holding != nil {
		old, had = holding.appendValue(dst)
	}
	allowed := op.allowed(old[len(dst):], had, holding, signals)

	appended := 0
	switch {
	case allowed && !redundant:
		d.follower.beforeAppendLocked()
		appended, err = len(batch), d.engine.appender.appendLocked(batch)
	case optimistic:
		err = journal.ErrRaced // without an append, nothing shows that the stack is up to date
	case redundant:
		d.confirmLocked()
	}
	if err != nil {
		return nil, false, err
	}
	if d.budget != nil && !op.tombstone {
		d.budget.recordWriteLocked(op.hash, appended, op.only != nil && op.only.held == nil)
	}
	if d.overlay.mem != nil && (allowed || holding == nil) && d.overlay.put(&op.query, nil) {
		d.reader.publishLocked()
	}
	return old, had, nil
}

// confirmLocked makes readers see the record that has made a write redundant.
// Its own writer may have been killed before it raised the mark.
func (d *diskWriter) confirmLocked() {
	if head := d.engine.stack.head; head != nil && head.unwritable == nil {
		_ = head.guard(func() error {
			head.journal.RaiseMark()
			return nil
		})
	}
}

func (d *diskWriter) catchUpLocked() error {
	if !d.follower.live.isHeld() {
		return errNotLive // making room waits for that
	}
	probe := d.probeDueLocked()
	if probe {
		d.probed = d.follower.clock()
	}
	return d.engine.stack.catchUpLocked(probe)
}

func (d *diskWriter) probeDueLocked() bool {
	interval := probeInterval
	if d.engine.appender.bulkLocked() {
		interval = bulkProbeInterval
	}
	return d.follower.clock()-d.probed >= int64(interval)
}

// makeRoom ensures that there is a head which accepts a batch of batchLen bytes.
func (d *diskWriter) makeRoom(batchLen int) error {
	e := d.engine
	if d.budget != nil {
		return d.makeRoomUnderLimit(batchLen)
	}
	return e.editor.editPatiently(func() error {
		err := e.appender.makeRoomLocked(batchLen)
		if err == nil && e.appender.bulkLocked() {
			d.filter.cover(e.stack.layers)
		}
		return err
	})
}

// makeRoomUnderLimit evicts first if need be. It holds the turn to compact, because
// another process's merge takes space that the layers do not show.
func (d *diskWriter) makeRoomUnderLimit(batchLen int) error {
	e := d.engine
	err := e.compactor.turn.await(e.stack.life)
	if err == nil {
		defer e.compactor.turn.release()
	} else if !errors.Is(err, errBusy) {
		return err
	}
	for evictions := 0; ; evictions++ {
		err := e.editor.editPatiently(func() error {
			if err := e.editor.repairLocked(); err != nil {
				return err
			}
			if evictions < maxRepairs && d.budget.mustEvictBefore(batchLen, e.stack.layers) {
				return errEvictFirst
			}
			return e.appender.makeRoomLocked(batchLen)
		})
		if !errors.Is(err, errEvictFirst) {
			return err
		}
		if err := e.compactor.compact(compactEvict); err != nil {
			return err
		}
	}
}
