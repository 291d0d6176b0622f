package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

const (
	// probeInterval is how long a Cache may go on appending to a journal that has
	// been deleted.
	probeInterval = 100 * time.Microsecond
	// bulkProbeInterval is longer, because the system call that looks would take a
	// tenth of a bulk load.
	bulkProbeInterval = time.Millisecond
)

// errOverlaid means that writes are going to memory, and so must this one.
var errOverlaid = errors.New("the overlay is in use")

// errNotLive means that the files may be half removed. Making room waits for that.
var errNotLive = errors.New(`the "live" file is not held`)

// How long a write that needs a new journal waits for a holder of the "lock" file
// who gets nothing done, and is probably stopped. It then goes to memory. Fill
// gives up sooner, and only waits once, since callers with deadlines want its value.
const (
	writePatience = 3 * time.Second
	fillPatience  = 200 * time.Millisecond
)

// A write is one call of Set, Fill or Delete.
type write struct {
	query
	value     []byte
	tombstone bool
	only      *condition // nil if there is none
}

func (w *write) changesNothing(current []byte, had bool) bool {
	if w.tombstone {
		return !had
	}
	return had && bytes.Equal(current, w.value)
}

// A condition can call a write off.
type condition struct {
	value    []byte // which the key may have; nil for none
	orAbsent bool   // whether it may also be absent
	ticket   Ticket // which must still be current
	met      bool   // the outcome of the last check
}

// allowsLocked reports whether w goes ahead, given the key's current value.
func (c *Cache) allowsLocked(w *write, current []byte, had bool) bool {
	only := w.only
	if only == nil {
		return true
	}
	only.met = c.ticketLocked(w.key) == only.ticket &&
		(!had && only.orAbsent || had && only.value != nil && bytes.Equal(current, only.value))
	return only.met
}

// Set gives key a value that survives the end of the process, and appends the
// previous one to dst.
func (c *Cache) Set(key, value, dst []byte) (old []byte, replaced bool) {
	return c.write(&write{query: query{key: key}, value: value}, dst)
}

// Delete removes key, and appends its value to dst.
func (c *Cache) Delete(key, dst []byte) (old []byte, deleted bool) {
	return c.write(&write{query: query{key: key}, tombstone: true}, dst)
}

// A Ticket lets [Cache.Fill] notice that another process has deleted a key.
type Ticket struct{ deletions uint32 }

// Ticket is called before the value for a Fill is computed.
func (c *Cache) Ticket(key []byte) Ticket {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.ticketLocked(key)
}

func (c *Cache) ticketLocked(key []byte) Ticket {
	return Ticket{c.follower.signals.othersDeletions(table.Hash(key))}
}

// Fill is Set, unless key has come to have a value other than seen, which is nil
// for none, or another process has deleted key since the ticket was taken. Once
// in some 500 times, the deletion of another key has that effect too.
func (c *Cache) Fill(key, value, seen []byte, ticket Ticket) {
	only := condition{value: seen, orAbsent: true, ticket: ticket}
	c.write(&write{query: query{key: key}, value: value, only: &only}, nil)
	// Deleting an absent key appends nothing, so it can slip in just before the append.
	if now := c.Ticket(key); only.met && now != ticket {
		c.write(&write{query: query{key: key}, tombstone: true, only: &condition{value: value, ticket: now}}, nil)
	}
}

func (c *Cache) write(w *write, dst []byte) (old []byte, had bool) {
	s := c.stack
	w.runHash, w.memHash = table.Hash(w.key), memtable.Hash(w.key)
	if size := len(w.key) + len(w.value); c.budget != nil && !c.budget.admits(size) {
		s.faults.add(errs.Because(errs.TooLarge, "an entry of %d bytes takes more than half of the limit", size))
		w.value, w.tombstone = nil, true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.only != nil && !c.inMemory {
		c.fillLocked(w)
		return nil, false
	}
	filled, wasFilled := c.takeFillLocked(&w.query)
	if w.tombstone {
		c.follower.signals.announceDeletion(deletionCounter(w.runHash))
	}
	old, had = c.setLocked(w, dst)
	if !had && wasFilled {
		return append(dst, filled...), true
	}
	return old, had
}

// setLocked writes to the disk, or else to the overlay.
func (c *Cache) setLocked(w *write, dst []byte) (old []byte, had bool) {
	c.retryStalledLocked()
	if c.overlay.layer == nil {
		old, had, err := c.writeDiskLocked(w, dst, writePatience)
		if err == nil {
			return old, had
		}
		if !errors.Is(err, errOverlaid) && !c.stack.closed.Load() {
			c.stack.faults.add(err)
			c.startOverlayLocked()
			c.overlay.stalled = errors.Is(err, errBusy)
		}
	}
	if c.stack.closed.Load() {
		return nil, false
	}
	return c.writeOverlayLocked(w, dst)
}

// fillLocked writes to the disk, or else to the fills.
func (c *Cache) fillLocked(w *write) {
	c.retryStalledLocked()
	patience := fillPatience
	if c.fills.stalled {
		patience = 0
	}
	_, _, err := c.writeDiskLocked(w, nil, patience)
	if err == nil || c.stack.closed.Load() {
		c.fills.stalled = false
		return
	}
	if !errors.Is(err, errOverlaid) {
		c.stack.faults.add(err)
		c.fills.stalled = errors.Is(err, errBusy)
	}
	c.keepFillLocked(w)
}

// writeDiskLocked appends w to the head. It may release stack.mu meanwhile.
func (c *Cache) writeDiskLocked(w *write, dst []byte, patience time.Duration) (old []byte, had bool, err error) {
	for repairs, first := 0, true; err == nil; first = false {
		if c.stack.closed.Load() {
			return nil, false, ErrClosed
		}
		if c.overlay.layer != nil {
			return nil, false, errOverlaid
		}
		c.prefetchLocked(&w.query)
		batch := c.encodeLocked(w)
		old, had, err = c.writeHeadLocked(w, batch, dst, first)
		if err == nil {
			return old, had, nil
		}
		err = c.recoverLocked(err, len(batch), patience, &repairs)
	}
	return nil, false, err
}

// encodeLocked returns w as a batch, which is valid until stack.mu is released.
func (c *Cache) encodeLocked(w *write) []byte {
	batch := memtable.Op{Key: w.key, Value: w.value, Tombstone: w.tombstone}.Append(c.batch[:0])
	if cap(batch) <= maxCacheJournal {
		c.batch = batch
	}
	return batch
}

// writeHeadLocked makes one try at appending batch, the encoding of w.
func (c *Cache) writeHeadLocked(w *write, batch, dst []byte, first bool) (old []byte, had bool, err error) {
	s := c.stack
	// An append fails if the stack is behind, so the first try need not catch up.
	optimistic := first && s.head != nil && c.live.isHeld() && !c.probeDueLocked()
	if !optimistic {
		err = c.prepareLocked()
	}
	if err == nil {
		old, had, err = w.lookup(c.filter.candidates(s.layers, w.memHash), dst)
	}
	if err != nil {
		return nil, false, err
	}
	var current []byte
	if had {
		current = old[len(dst):]
	}
	calledOff := !c.allowsLocked(w, current, had)
	// Until damage is repaired, others may still see a value that this process has dropped.
	redundant := s.epoch != 0 && w.changesNothing(current, had)
	appended := 0
	switch {
	case !calledOff && !redundant:
		appended, err = len(batch), c.appendLocked(batch)
	case optimistic:
		return nil, false, journal.ErrRaced // without an append, nothing shows that the stack is up to date
	case redundant:
		c.confirmLocked()
	}
	if err == nil && c.budget != nil && !w.tombstone {
		c.budget.recordWriteLocked(w.runHash, appended)
	}
	return old, had, err
}

func (c *Cache) appendLocked(batch []byte) error {
	c.follower.beforeAppendLocked()
	return c.appender.appendLocked(batch)
}

// confirmLocked makes readers see the record that has made a write redundant.
// Its own writer may have been killed before it raised the mark.
func (c *Cache) confirmLocked() {
	if head := c.stack.head; head != nil && head.unwritable == nil {
		_ = head.guard(func() error {
			head.journal.RaiseMark()
			return nil
		})
	}
}

// prefetchLocked starts the cache misses of a write.
func (c *Cache) prefetchLocked(q *query) {
	q.prefetch(uncovered(c.stack.layers))
	if c.filter.keys != nil && c.stack.head != nil {
		c.filter.keys.Prefetch(q.memHash)
		c.stack.head.mem.Prefetch(q.memHash)
	}
}

// prepareLocked catches up before an append.
func (c *Cache) prepareLocked() error {
	if !c.live.isHeld() {
		return errNotLive
	}
	probe := c.probeDueLocked()
	if probe {
		c.probed = time.Now()
	}
	return c.stack.catchUpLocked(probe)
}

func (c *Cache) probeDueLocked() bool {
	if c.appender.bulkLocked() {
		return time.Since(c.probed) >= bulkProbeInterval
	}
	return time.Since(c.probed) >= probeInterval
}

// recoverLocked returns nil if a write that failed with err should be tried
// again. It may release stack.mu meanwhile.
func (c *Cache) recoverLocked(err error, batchLen int, patience time.Duration, repairs *int) error {
	switch {
	case errors.Is(err, journal.ErrRaced):
		return nil
	case errors.Is(err, journal.ErrFull), errors.Is(err, errNotLive):
		c.stack.mu.Unlock()
		defer c.stack.mu.Lock()
		return c.makeRoom(batchLen, patience)
	case c.stack.noteDamageLocked(err) && *repairs < maxRepairs:
		*repairs++
		return nil
	}
	return err
}

func (c *Cache) makeRoom(batchLen int, patience time.Duration) error {
	return c.editPatiently(patience, func() error {
		err := c.appender.makeRoomLocked(batchLen)
		if err == nil && c.appender.bulkLocked() && c.appender.maxJournal == maxCacheJournal {
			c.filter.cover(c.stack.layers)
		}
		return err
	})
}

// editPatiently waits for as long as others go on changing the manifest, and gives
// up once it has stayed the same for the given time.
func (c *Cache) editPatiently(patience time.Duration, fn func() error) error {
	err := c.editor.edit(noWait, fn)
	var before []byte
	for first := true; errors.Is(err, errBusy) && patience > 0; first = false {
		now, _ := c.stack.folder.readManifest()
		if !first && bytes.Equal(now, before) {
			break
		}
		before, err = now, c.editor.editWithin(patience, fn)
	}
	return err
}
