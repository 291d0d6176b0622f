package store

import (
	"errors"
	"runtime"
	"runtime/debug"
	"sync/atomic"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/stripe"
)

// A view is all that a reader of a Cache uses. It never changes.
type view struct {
	layers []*layer // newest first
	parity int      // differs from the previous view's

	head    *journal.Journal // nil if no journal can still grow
	signals *signals         // may be nil
	polled  *follower        // nil if the signals tell of every change
	access  *accessLog       // nil if uses are not recorded
	fills   *memtable.Table  // nil if there are none
	mapped  []*layer         // all that can fault

	// scattered is the number of entries, if they lie in several large layers.
	scattered int
}

// errBehind means that another process may have written what a view lacks.
var errBehind = errors.New("the view is behind")

// behind reports whether the mark or the signals tell of a write that v lacks.
// The caller catches faults.
func (v *view) behind() bool {
	return v.head != nil && v.head.Behind() || v.signals != nil && v.signals.changed()
}

// signaled is behind for a caller that holds stack.mu. A fault counts as news.
func (v *view) signaled() (behind bool) {
	var err error
	defer func() { behind = behind || err != nil }()
	defer catch(debug.SetPanicOnFault(true), &err, v.mapped...)
	return v.behind()
}

// read looks q up, and ends the read that readers counts.
func (v *view) read(q *query, dst []byte, readers *atomic.Int64, check bool) (value []byte, ok bool, err error) {
	defer readers.Add(-1)
	defer catch(debug.SetPanicOnFault(true), &err, v.mapped...)
	if check && (v.behind() || v.polled != nil && v.polled.pollDue()) {
		return nil, false, errBehind
	}
	value, ok, err = q.search(v.layers, dst)
	if v.access != nil {
		v.access.recordRead(q.runHash, ok)
	}
	if !ok && err == nil && v.fills != nil {
		value, ok = v.filled(q)
		value = append(dst, value...)
	}
	return value, ok, err
}

// A viewHolder publishes views to readers that take no lock. A reader is counted
// while it uses a view, and whoever replaces that waits for the count to reach
// zero, after which the view's layers may be unmapped.
type viewHolder struct {
	current atomic.Pointer[view] // nil once closed
	readers [2]stripe.Counter    // by view.parity

	slowReads atomic.Int64 // of scattered layers
}

// lookup appends the value of key to dst. Its error is damage or, if check is set,
// errBehind. It reports whether the reads of scattered layers now call
// for a compaction.
func (h *viewHolder) lookup(key, dst []byte, check bool) (value []byte, ok, compact bool, err error) {
	for {
		v := h.current.Load()
		if v == nil {
			return nil, false, false, nil
		}
		q := query{key: key}
		q.begin(v.layers) // first, so that the rest is done while waiting for memory
		readers := h.readers[v.parity].Local()
		readers.Add(1)
		if h.current.Load() != v { // whoever replaced it may not have seen the count
			readers.Add(-1)
			continue
		}
		value, ok, err = v.read(&q, dst, readers, check)
		return value, ok, v.scattered > 0 && h.countSlowRead(v, q.runHash), err
	}
}

// countSlowRead reports true after half as many reads as v has entries, which
// bounds the work of compacting for each read. Only one key in 64 is counted, so
// that readers seldom write to shared memory.
func (h *viewHolder) countSlowRead(v *view, hash uint64) bool {
	const sample = 64
	if hash>>8%sample != 0 {
		return false
	}
	reads := h.slowReads.Add(sample)
	return reads >= int64(v.scattered)/2 && h.slowReads.CompareAndSwap(reads, 0)
}

// scatteredEntries returns the number of entries in the runs of layers, or 0 if
// they are few, or all but the bottom fit in the processor's cache.
func scatteredEntries(layers []*layer) int {
	const large, manyEntries = 256 << 10, 100_000
	entries := 0
	for _, l := range layers {
		if l.table != nil {
			entries += l.table.Len()
		}
	}
	if entries < manyEntries || sizeOf(layers[:len(layers)-1]) < large {
		return 0
	}
	return entries
}

// replaceLocked publishes next, which is nil to close, and returns when the last
// reader of the old view has left. Readers never block, so the wait is short.
func (h *viewHolder) replaceLocked(next *view) {
	old := h.current.Load()
	if old == nil {
		return
	}
	if next != nil {
		next.parity = old.parity ^ 1
	}
	h.current.Store(next)
	for h.readers[old.parity].Sum() != 0 {
		runtime.Gosched()
	}
}
