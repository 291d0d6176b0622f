package index

import (
	"iter"
	"slices"
	"sync"

	"github.com/larder/larder/internal/prefetch"
)

// An order is the LRU list. A use touches three links far apart, so uses are gathered: their
// waits for memory then overlap, and in a run of hits another goroutine does the waiting.
// Whatever else reads or changes the list settles the uses first.
type order struct {
	list
	used, spare []ID // the uses that are being gathered, and those that the goroutine has

	handedOver bool       // the goroutine may be running
	moving     sync.Mutex // locked for the goroutine, which unlocks it as it ends
}

// usesToHandOver makes the start of a goroutine cost a few nanoseconds a use.
const usesToHandOver = 2048

// Use makes an entry the newest.
func (x *Index) Use(id ID) {
	o := x.order
	o.used = append(o.used, id)
	if len(o.used) == usesToHandOver {
		o.handOver()
	}
}

func (o *order) handOver() {
	o.moving.Lock()
	used := o.used
	o.used, o.spare, o.handedOver = o.spare[:0], used, true
	go func() {
		defer o.moving.Unlock()
		o.move(used)
	}()
}

// settled returns the list, with every use applied.
func (o *order) settled() *list {
	if o.handedOver {
		o.moving.Lock()
		defer o.moving.Unlock()
		o.handedOver = false
	}
	o.move(o.used)
	o.used = o.used[:0]
	return &o.list
}

type list struct {
	links []link // by ID
	// cursor is the entry that Advance last returned. It steps back when that
	// entry moves, so all entries that changed since their visit lie ahead.
	cursor ID

	_ [64]byte // keeps what hits write out of this cache line
}

type link struct{ older, newer ID }

func (o *list) move(used []ID) {
	for batch := range slices.Chunk(used, 64) {
		for _, id := range batch {
			l := o.links[id]
			prefetch.Slice(o.links[l.older:][:1])
			prefetch.Slice(o.links[l.newer:][:1])
		}
		for _, id := range batch {
			o.unlink(id)
			o.link(id)
		}
	}
}

func (o *list) link(id ID) {
	newest := o.links[0].older
	o.links[id] = link{older: newest}
	o.links[newest].newer = id
	o.links[0].older = id
}

func (o *list) unlink(id ID) {
	l := o.links[id]
	o.links[l.older].newer = l.newer
	o.links[l.newer].older = l.older
	if o.cursor == id {
		o.cursor = l.older
	}
}

// OldestFirst yields the entries. Their set and order must not change meanwhile.
func (x *Index) OldestFirst() iter.Seq[ID] {
	return func(yield func(ID) bool) {
		links := x.order.settled().links
		for id := links[0].newer; id != 0 && yield(id); {
			id = links[id].newer
		}
	}
}

// Rewind starts a walk from the oldest entry, during which the index may change.
func (x *Index) Rewind() { x.order.settled().cursor = 0 }

// Advance fills ids with the next entries of the walk, and starts loading them. It returns
// fewer only if the walk has caught up.
func (x *Index) Advance(ids []ID) []ID {
	o := x.order.settled()
	for i := range ids {
		id := o.links[o.cursor].newer
		if id == 0 {
			return ids[:i]
		}
		ids[i], o.cursor = id, id
		prefetch.Slice(x.entry(id).value[:])
	}
	return ids
}

// OrderByID makes the entry with the highest ID the oldest, and so on, and the IDs that
// AddAt has left unused available to Add.
func (x *Index) OrderByID() {
	o := x.order.settled()
	o.links[0], x.free = link{}, 0
	for id := x.End() - 1; id > 0; id-- {
		if x.Has(id) {
			o.link(id)
		} else {
			o.links[id].newer, x.free = x.free, id
		}
	}
}
