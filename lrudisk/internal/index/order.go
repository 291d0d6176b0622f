package index

import (
	"iter"
	"slices"

	"github.com/larder/larder/internal/prefetch"
)

// An order is the LRU list. A use touches three links far apart, so uses are gathered, and
// their waits for memory overlap. Whatever else reads or changes the list settles them first.
type order struct {
	links []link // by ID

	// cursor is the entry that Advance last returned. It steps back when that
	// entry moves, so all entries that changed since their visit lie ahead.
	cursor ID

	unsettled int
	used      [1024]ID
}

type link struct{ older, newer ID }

// Use makes an entry the newest.
func (x *Index) Use(id ID) {
	o := &x.order
	o.used[o.unsettled] = id
	o.unsettled++
	if o.unsettled == len(o.used) {
		o.settle()
	}
}

func (o *order) settle() {
	for batch := range slices.Chunk(o.used[:o.unsettled], 64) {
		o.move(batch)
	}
	o.unsettled = 0
}

func (o *order) move(used []ID) {
	for _, id := range used {
		l := o.links[id]
		prefetch.Slice(o.links[l.older:][:1])
		prefetch.Slice(o.links[l.newer:][:1])
	}
	for _, id := range used {
		o.unlink(id)
		o.link(id)
	}
}

func (o *order) link(id ID) {
	newest := o.links[0].older
	o.links[id] = link{older: newest}
	o.links[newest].newer = id
	o.links[0].older = id
}

func (o *order) unlink(id ID) {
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
		x.order.settle()
		for id := x.order.links[0].newer; id != 0 && yield(id); {
			id = x.order.links[id].newer
		}
	}
}

// Rewind starts a walk from the oldest entry, during which the index may change.
func (x *Index) Rewind() { x.order.cursor = 0 }

// Advance fills ids with the next entries of the walk, and starts loading them. It returns
// fewer only if the walk has caught up.
func (x *Index) Advance(ids []ID) []ID {
	o := &x.order
	o.settle()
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
	o := &x.order
	o.links[0], o.unsettled, x.free = link{}, 0, 0
	for id := x.End() - 1; id > 0; id-- {
		if x.Has(id) {
			o.link(id)
		} else {
			o.links[id].newer, x.free = x.free, id
		}
	}
}
