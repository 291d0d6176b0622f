package index

import (
	"cmp"
	"iter"
)

// MaxID bounds the IDs that [Index.AddAt] takes.
const MaxID = 1 << 28

// NextID returns the ID that the next Add will give out.
func (x *Index) NextID() ID { return cmp.Or(x.free, x.used) }

// End returns an ID above those of all entries.
func (x *Index) End() ID { return x.used }

// Has reports whether id, which may be any number, is an entry's.
func (x *Index) Has(id ID) bool { return id < x.used && x.entry(id).key != "" }

// Range yields the entries with from <= ID < to, in the order of their memory.
// The loop may remove them.
func (x *Index) Range(from, to ID) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for id := from; id < min(to, x.used); id++ {
			if x.entry(id).key != "" && !yield(id) {
				return
			}
		}
	}
}

// AddAt is Add with an ID of the caller's choice, which must be unused. It is for
// a journal that names entries by ID. Call CollectIDs before the next Add.
func (x *Index) AddAt(id ID, key string, hash uint32) {
	for x.used <= id {
		x.extend()
	}
	x.insert(id, key, hash)
}

// CollectIDs makes the IDs that AddAt has left unused available to Add.
func (x *Index) CollectIDs() {
	x.free = 0
	for id := x.used - 1; id > 0; id-- {
		if e := x.entry(id); e.key == "" {
			e.newer, x.free = x.free, id
		}
	}
}

func (x *Index) allocate() ID {
	id := x.NextID()
	if id == x.used {
		x.extend()
	} else {
		x.free = x.entry(id).newer
	}
	return id
}

func (x *Index) extend() {
	if x.used%chunkLen == 0 {
		x.chunks = append(x.chunks, chunk{entries: new([chunkLen]entry), values: make([]Value, chunkLen*x.valueCount)})
	}
	x.used++
}
