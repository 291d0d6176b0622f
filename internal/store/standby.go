package store

import "math"

// A standby makes the next journal of a bulk load ahead of time. That takes its
// writing, its sync and its page faults off the writer, and makes 1M Sets 1.2 times as
// fast. The file has a temporary name until it is needed.
type standby struct {
	folder *folder
	tasks  *taskGroup

	// next delivers the journal, or nil after a failure. It is nil if none has been
	// ordered. It is guarded by stack.mu.
	next chan *layer
}

// orderLocked has a journal of size bytes made, unless one is on its way.
func (b *standby) orderLocked(size int) {
	next := make(chan *layer, 1)
	if b.next == nil && b.tasks.start(func() { next <- b.make(size) }) {
		b.next = next
	}
}

// make leaves any failure for the appender to meet again.
func (b *standby) make(size int) *layer {
	f := b.folder
	e, err := f.createJournal(size, f.tempSuffix())
	if err != nil {
		return nil
	}
	l, err := f.mapJournal(e, f.tempPath(e), nil)
	if err != nil {
		_ = f.fs.Remove(f.tempPath(e))
		return nil
	}
	l.journal.Warm()
	l.mem = l.journal.Mem()
	return l
}

// An order is a journal that a standby is making or has made. It may be nil, for none.
type order <-chan *layer

// takeLocked hands over the order, if any.
func (b *standby) takeLocked() order {
	next := b.next
	b.next = nil
	return next
}

// collect waits for the journal and gives it its proper name. It returns nil if there
// is none of at least size bytes. It needs the "lock" file held.
func (b *standby) collect(o order, size int) *layer {
	if o == nil {
		return nil
	}
	l, f := <-o, b.folder
	if l == nil {
		return nil
	}
	// The rename fails if another process has taken the file for a leftover.
	if l.Size < uint64(size) || f.fs.Rename(l.path, f.path(l.Name())) != nil {
		l.release()
		_ = f.fs.Remove(l.path)
		return nil
	}
	l.path = f.path(l.Name())
	return l
}

// cancel removes the journal of an order.
func (b *standby) cancel(o order) { b.collect(o, math.MaxInt) }
