package store

import (
	"errors"
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/stripe"
	"github.com/larder/larder/internal/vfs"
)

// A view is all that a reader of a Cache uses. It never changes.
type view struct {
	layers []*layer // newest first
	reader int64    // what a reader adds to viewHolder.readers; it differs from the previous view's

	head    *journal.Journal // nil if no journal can still grow
	signals *signals         // may be nil
	polled  *follower        // nil if the signals tell of every change
	access  *accessLog       // nil if uses are not recorded
	overlay *memtable.Table  // nil if all writes are on disk
	mapped  []*layer         // all that can fault

	readsBeforeWork int64 // for the tuner; 0 if it has nothing to do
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
	defer vfs.CatchFault(vfs.TrapFaults(), &err, nil)
	return v.behind()
}

// read looks q up, and ends the read that readers counts. Its error is damage or, if
// check is set, errBehind.
func (v *view) read(q *query, dst []byte, readers *atomic.Int64, check bool) (value []byte, ok bool, err error) {
	defer readers.Add(-v.reader)
	defer vfs.CatchFault(vfs.TrapFaults(), &err, faultIn(v.mapped))
	if check && (v.behind() || v.polled != nil && v.polled.pollDue()) {
		return nil, false, errBehind
	}
	if v.overlay == nil && v.access == nil {
		return q.search(v.layers, dst)
	}
	// The overlay comes first, because a write leaves it only after it is on disk.
	held := findHeld(v.overlay, q)
	value, ok, err = q.search(v.layers, dst)
	if v.access != nil {
		v.access.recordRead(q.hash, ok)
	}
	held = held.unlessLapsed(q, value[len(dst):], ok, v.layers, v.signals)
	if err == nil && held != nil {
		value, ok = held.appendValue(dst)
	}
	return value, ok, err
}

// A viewHolder publishes views to readers that take no lock. A reader is counted
// while it uses a view, and whoever replaces that waits for the count to reach
// zero, after which the view's layers may be unmapped.
type viewHolder struct {
	current atomic.Pointer[view] // nil once closed
	readers stripe.Counter       // of successive views, in its low and high halves by turns
}

// enter counts a reader of v, and returns the count for [view.read]. It returns nil
// if v has been replaced, since whoever did that may not have seen the count.
func (h *viewHolder) enter(v *view) *atomic.Int64 {
	readers := h.readers.Local()
	readers.Add(v.reader)
	if h.current.Load() != v {
		readers.Add(-v.reader)
		return nil
	}
	return readers
}

// replaceLocked publishes next, which is nil to close, and returns when the last
// reader of the old view has left. Readers never block, so the wait is short.
func (h *viewHolder) replaceLocked(next *view) {
	const lowHalf, highHalf = 1, 1 << 32
	old := h.current.Load()
	if next != nil {
		next.reader = lowHalf
		if old != nil && old.reader == lowHalf {
			next.reader = highHalf
		}
	}
	h.current.Store(next)
	for old != nil && uint32(h.readers.Sum()/old.reader) != 0 {
		runtime.Gosched()
	}
}
