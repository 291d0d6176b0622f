package memcache

import (
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
)

// A Ref is a reference that retains a value. It may be copied and passed
// between goroutines; all the copies are the same reference, to be released
// once. A Ref that is never released keeps its value in the cache for good.
type Ref[V any] struct {
	value      V
	holder     holder
	generation uint64
}

// A holder is a slot or a ticket, with its key type hidden.
type holder interface {
	// release reports false if generation has been released before.
	release(generation uint64) bool
}

// Value returns the retained value, or the zero value for a zero Ref. After
// Release it returns the same value, which may have been finalized by then.
func (r Ref[V]) Value() V { return r.value }

// Release gives the reference up. If it was the last one to a value that has
// left the cache, or that no longer fits, the value is finalized before Release
// returns. Releasing again changes nothing and returns [ErrNotFound].
func (r Ref[V]) Release() error {
	if r.holder == nil {
		return errZeroRef
	}
	if !r.holder.release(r.generation) {
		return errReleased
	}
	return nil
}

// references keeps track of who retains which entries. A reference is either in a
// slot, or counted in its entry and represented by a ticket.
type references[K comparable, V any] struct {
	stripes  []*stripe[K, V]          // one for each of the first processors
	tickets  sync.Pool                // of *ticket
	released func(*entry.Entry[K, V]) // hears when an awaited entry has no reference left
}

// init makes a power of two of stripes, and few for a tiny cache. Processors that
// get none count their references.
func (r *references[K, V]) init(limit budget.Limit, released func(*entry.Entry[K, V])) {
	n := min(runtime.GOMAXPROCS(0), maxStripes)
	for _, limit := range []int64{int64(limit.Entries), limit.Cost} {
		if limit > 0 {
			n = int(min(int64(n), limit/8+1))
		}
	}
	r.released = released
	r.stripes = make([]*stripe[K, V], 1<<bits.Len(uint(n-1)))
	for i := range r.stripes {
		r.stripes[i] = new(stripe[K, V]) // on its own, so that it is aligned to cache lines
		for j := range slotsPerStripe {
			r.stripes[i][j].refs, r.stripes[i][j].processor = r, i
		}
	}
}

// retained reports whether e has a reference of either kind.
func (r *references[K, V]) retained(e *entry.Entry[K, V]) bool {
	counted, maybeInSlot := e.References()
	return counted || maybeInSlot && r.inSlot(e)
}

// release gives up a counted reference.
func (r *references[K, V]) release(e *entry.Entry[K, V]) {
	if e.Release() {
		r.notify(e)
	}
}

// notify follows the release of an awaited entry. If e is still retained, the
// other holder will come here in turn.
func (r *references[K, V]) notify(e *entry.Entry[K, V]) {
	if !r.retained(e) {
		r.released(e)
	}
}

// A ticket stands for one counted reference at a time. Its generation moves on
// at each release, which tells a stale Ref from the ticket's next holder.
type ticket[K comparable, V any] struct {
	generation atomic.Uint64
	entry      *entry.Entry[K, V]
	refs       *references[K, V]
}

// ticketFor returns a Ref that takes over a counted reference to e.
func (r *references[K, V]) ticketFor(e *entry.Entry[K, V]) Ref[V] {
	t, ok := r.tickets.Get().(*ticket[K, V])
	if !ok {
		t = &ticket[K, V]{refs: r}
	}
	t.entry = e
	return Ref[V]{e.Value(), t, t.generation.Load()}
}

func (t *ticket[K, V]) release(generation uint64) bool {
	if !t.generation.CompareAndSwap(generation, generation+1) {
		return false
	}
	e := t.entry
	t.entry = nil
	t.refs.tickets.Put(t)
	t.refs.release(e)
	return true
}
