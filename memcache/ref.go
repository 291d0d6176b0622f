package memcache

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/tally"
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
	stripes  []*stripe[K, V] // one for each of the first processors
	tally    tally.Tally
	tickets  sync.Pool                // of *ticket
	ticketed atomic.Bool              // a counted reference has been given to a caller, and not only to loads
	released func(*entry.Entry[K, V]) // hears when an awaited entry has no reference left
}

// init makes stripes for so many processors. The others count their references.
func (r *references[K, V]) init(processors int, counts tally.Tally, released func(*entry.Entry[K, V])) {
	r.tally = counts
	r.released = released
	r.stripes = make([]*stripe[K, V], processors)
	for i := range r.stripes {
		r.stripes[i] = new(stripe[K, V]) // on its own, so that it is aligned to cache lines
		for j := range slotsPerStripe {
			r.stripes[i][j].refs, r.stripes[i][j].processor = r, i
		}
	}
}

// retained reports whether e has a reference, or is being computed.
func (r *references[K, V]) retained(e *entry.Entry[K, V]) bool {
	return e.Computing() || r.referenced(e)
}

// referenced reports whether e has a reference of either kind.
func (r *references[K, V]) referenced(e *entry.Entry[K, V]) bool {
	counted, maybeInSlot := e.References()
	return counted || maybeInSlot && r.inSlot(e)
}

// retain adds a counted reference to e, and returns e.
func (r *references[K, V]) retain(e *entry.Entry[K, V]) *entry.Entry[K, V] {
	if e.Retain() {
		r.tally.Add(tally.Held)
	}
	return e
}

// release gives up a counted reference. The caller holds no lock.
func (r *references[K, V]) release(e *entry.Entry[K, V]) {
	if r.uncount(e) {
		r.notify(e)
	}
}

// uncount is release that leaves it to the caller to act if e is awaited.
func (r *references[K, V]) uncount(e *entry.Entry[K, V]) (awaited bool) {
	awaited, unheld := e.Release()
	if unheld {
		r.tally.Add(tally.Unheld)
	}
	return awaited
}

func (r *references[K, V]) block(e *entry.Entry[K, V]) {
	if e.Block() {
		r.tally.Add(tally.Unheld)
	}
}

func (r *references[K, V]) park(e *entry.Entry[K, V]) {
	if e.Park() {
		r.tally.Add(tally.Held)
	}
}

// count returns how many entries are in the cache and retained. It is exact if
// nothing changes meanwhile.
func (r *references[K, V]) count() int {
	n := int(r.tally.Sum(tally.Held) - r.tally.Sum(tally.Unheld))
	for i := range slotsPerStripe {
		var seen [maxStripes]*entry.Entry[K, V] // an entry has the same slot in each stripe
		for j, stripe := range r.stripes {
			e := stripe[i].holding()
			if e == nil || e.Blocked() || slices.Contains(seen[:j], e) {
				continue
			}
			seen[j] = e
			if counted, _ := e.References(); !counted {
				n++
			}
		}
	}
	return max(n, 0)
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
		if !r.ticketed.Load() {
			r.ticketed.Store(true)
		}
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
