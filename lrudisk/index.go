package lrudisk

import (
	"hash/maphash"
	"iter"
	"math/bits"

	"github.com/larder/larder/internal/prefetch"
)

// An entryID is an entry's place in the index. Zero means no entry, and is
// also the head of the circular LRU list.
type entryID uint32

type entry struct {
	key          string
	older, newer entryID
	commit       uint64 // which commit since Open made it; 0 if it was loaded
}

// Entries live in chunks, so that growth neither copies them nor leaves slack.
const chunkLen = 256

type chunk struct {
	entries *[chunkLen]entry
	values  []value // valueCount for each entry
}

// A slot is a cell of the hash table. An empty one has no id.
type slot struct {
	hash uint32
	id   entryID
}

// An index holds the committed entries by key and in order of use, at one
// allocation each: the key. It is not safe for concurrent use.
type index struct {
	valueCount int
	blockSize  int64
	seed       maphash.Seed

	len  int
	size int64

	slots  []slot // linear probing from the hash's top bits, at most 3/4 full
	chunks []chunk
	used   entryID // ids below this have been handed out
	free   entryID // removed entries, linked by newer

	// cursor is the entry that advance last returned. It steps back when that
	// entry moves, so all entries that changed since their visit lie ahead.
	cursor entryID
}

func newIndex(valueCount int, blockSize int64) *index {
	x := &index{valueCount: valueCount, blockSize: blockSize, seed: maphash.MakeSeed(), slots: make([]slot, 16)}
	x.allocate() // the head
	return x
}

func (x *index) entry(id entryID) *entry { return &x.chunks[id/chunkLen].entries[id%chunkLen] }

// values returns the entry's values in place. Change them with setValues.
func (x *index) values(id entryID) []value {
	at := int(id%chunkLen) * x.valueCount
	return x.chunks[id/chunkLen].values[at : at+x.valueCount]
}

func (x *index) setValues(id entryID, values []value) {
	old := x.values(id)
	x.size += x.cost(values) - x.cost(old)
	copy(old, values)
}

// cost returns what values count toward the cache's size.
func (x *index) cost(values []value) (total int64) {
	for _, v := range values {
		size := int64(v.size)
		if x.blockSize > 1 {
			size = (size + x.blockSize - 1) / x.blockSize * x.blockSize
		}
		total += size
	}
	return total
}

// hash reads nothing that changes, so it needs no lock.
func (x *index) hash(key string) uint32 { return uint32(maphash.String(x.seed, key)) }

// hasher returns hash for another goroutine, which must not share a cache line
// with an index that is changing.
func (x *index) hasher() func(key []byte) uint32 {
	seed := x.seed
	return func(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }
}

func (x *index) home(hash uint32) int { return int(hash >> (33 - bits.Len(uint(len(x.slots))))) }

func (x *index) after(at int) int { return (at + 1) & (len(x.slots) - 1) }

// prefetch starts loading what a lookup of hash will need.
func (x *index) prefetch(hash uint32) { prefetch.Slice(x.slots[x.home(hash):][:1]) }

func (x *index) find(key string) entryID { return lookup(x, key, x.hash(key)) }

func lookup[T text](x *index, key T, hash uint32) entryID {
	for at := x.home(hash); ; at = x.after(at) {
		if s := x.slots[at]; s.id == 0 || s.hash == hash && x.entry(s.id).key == string(key) {
			return s.id
		}
	}
}

// add makes an absent key the newest entry, with empty values.
func (x *index) add(key string, hash uint32) entryID {
	if x.len++; x.len > len(x.slots)/4*3 {
		old := x.slots
		x.slots = make([]slot, 2*len(old))
		for _, s := range old {
			if s.id != 0 {
				x.place(s)
			}
		}
	}
	id := x.allocate()
	x.entry(id).key = key
	x.place(slot{hash, id})
	x.link(id)
	return id
}

func (x *index) place(s slot) {
	at := x.home(s.hash)
	for x.slots[at].id != 0 {
		at = x.after(at)
	}
	x.slots[at] = s
}

func (x *index) allocate() entryID {
	if id := x.free; id != 0 {
		x.free = x.entry(id).newer
		return id
	}
	if x.used%chunkLen == 0 {
		x.chunks = append(x.chunks, chunk{new([chunkLen]entry), make([]value, chunkLen*x.valueCount)})
	}
	x.used++
	return x.used - 1
}

func (x *index) remove(id entryID) {
	e := x.entry(id)
	gap := x.home(x.hash(e.key))
	for x.slots[gap].id != id {
		gap = x.after(gap)
	}
	// Close the gap with each later slot whose probe passes through it.
	mask := len(x.slots) - 1
	for at := x.after(gap); x.slots[at].id != 0; at = x.after(at) {
		if (at-x.home(x.slots[at].hash))&mask >= (at-gap)&mask {
			x.slots[gap], gap = x.slots[at], at
		}
	}
	x.slots[gap] = slot{}

	x.unlink(id)
	x.len--
	x.size -= x.cost(x.values(id))
	clear(x.values(id))
	*e, x.free = entry{newer: x.free}, id
}

// touch makes an entry the newest.
func (x *index) touch(id entryID) {
	x.unlink(id)
	x.link(id)
}

func (x *index) link(id entryID) {
	e, head := x.entry(id), x.entry(0)
	e.older, e.newer = head.older, 0
	x.entry(head.older).newer = id
	head.older = id
}

func (x *index) unlink(id entryID) {
	e := x.entry(id)
	x.entry(e.older).newer = e.newer
	x.entry(e.newer).older = e.older
	if x.cursor == id {
		x.cursor = e.older
	}
}

// oldestFirst yields the keys. The index must not change meanwhile.
func (x *index) oldestFirst() iter.Seq[string] {
	return func(yield func(string) bool) {
		for id := x.entry(0).newer; id != 0 && yield(x.entry(id).key); {
			id = x.entry(id).newer
		}
	}
}

// rewind starts a walk that, unlike oldestFirst, survives changes.
func (x *index) rewind() { x.cursor = 0 }

// advance returns the next entry of the walk, or 0 if it has caught up.
func (x *index) advance() entryID {
	id := x.entry(x.cursor).newer
	if id != 0 {
		x.cursor = id
	}
	return id
}
