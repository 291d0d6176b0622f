package store

import (
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/internal/stripe"
)

// A view is an immutable stack of layers, newest first.
type view struct {
	layers []*layer
	parity int // differs from the previous view's
}

// A viewHolder publishes views to readers that take no lock. A reader is counted
// while it uses a view, and whoever replaces that waits for the count to reach
// zero, after which the view's layers may be unmapped.
type viewHolder struct {
	current atomic.Pointer[view] // nil once closed
	readers [2]stripe.Counter    // by view.parity
}

// lookup appends the value of key to dst. Its only error is damage.
func (h *viewHolder) lookup(key, dst []byte) (value []byte, ok bool, err error) {
	for {
		v := h.current.Load()
		if v == nil {
			return nil, false, nil
		}
		q := query{key: key}
		q.begin(v.layers) // first, so that the rest is done while waiting for memory
		readers := h.readers[v.parity].Local()
		readers.Add(1)
		if h.current.Load() != v { // whoever replaced it may not have seen the count
			readers.Add(-1)
			continue
		}
		value, ok, err = q.lookup(v.layers, dst)
		readers.Add(-1)
		return value, ok, err
	}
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
