package index

import "iter"

// End returns an ID above those of all entries.
func (x *Index) End() ID { return ID(len(x.order.links)) }

// Has reports whether id, which may be any number, is an entry's.
func (x *Index) Has(id ID) bool { return id < x.End() && x.entry(id).label != 0 }

// Range yields the entries with from <= ID < to, in the order of their memory.
// The loop may remove them.
func (x *Index) Range(from, to ID) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for id := from; id < min(to, x.End()); id++ {
			if x.entry(id).label != 0 && !yield(id) {
				return
			}
		}
	}
}

// allocate returns an unused ID, which may be End.
func (x *Index) allocate() ID {
	id := x.free
	if id == 0 {
		return x.End()
	}
	x.free = x.order.settled().links[id].newer
	return id
}

func (x *Index) extend() {
	if x.End()%chunkLen == 0 {
		c := chunk{entries: new([chunkLen]entry)}
		if x.valueCount > 1 {
			c.values = make([]Value, chunkLen*x.valueCount)
		}
		x.chunks = append(x.chunks, c)
	}
	o := x.order.settled()
	o.links = append(o.links, link{})
}
