// Package index holds an lrudisk cache's entries in memory, by key and in order
// of use.
//
//	x := index.New(valueCount, blockSize)
//	id := x.Add(key, x.Hash(key))
//	x.SetValues(id, values)
//	x.Use(x.Find(key))
//	for id := range x.OldestFirst() { ... }
//
// It is an open-addressed hash table over chunks of entries, which are linked
// in a list. An entry costs one allocation, for its key.
package index

import (
	"hash/maphash"
	"iter"
	"math/bits"

	"github.com/larder/larder/internal/prefetch"
)

// An ID is an entry's place in the index. Zero means no entry, and is
// also the head of the circular LRU list.
type ID uint32

type entry struct {
	key          string
	older, newer ID
	version      uint64
}

// Entries live in chunks, so that growth neither copies them nor leaves slack.
const chunkLen = 256

type chunk struct {
	entries *[chunkLen]entry
	values  []Value // valueCount for each entry
}

// A slot is a cell of the hash table. An empty one has no id.
type slot struct {
	hash uint32
	id   ID
}

// An Index is a set of entries. It is not safe for concurrent use.
type Index struct {
	valueCount int
	blockSize  int64
	seed       maphash.Seed

	len  int
	size int64

	slots  []slot // linear probing from the hash's top bits, at most 3/4 full
	chunks []chunk
	used   ID // ids below this have been handed out
	free   ID // removed entries, linked by newer

	// cursor is the entry that Advance last returned. It steps back when that
	// entry moves, so all entries that changed since their visit lie ahead.
	cursor ID
}

// New returns an empty index of entries with valueCount values. Each value counts
// as its length rounded up to a multiple of blockSize.
func New(valueCount int, blockSize int64) *Index {
	x := &Index{valueCount: valueCount, blockSize: blockSize, seed: maphash.MakeSeed(), slots: make([]slot, 16)}
	x.allocate() // the head
	return x
}

func (x *Index) entry(id ID) *entry { return &x.chunks[id/chunkLen].entries[id%chunkLen] }

// Len returns the number of entries.
func (x *Index) Len() int { return x.len }

// Size returns the sum of the entries' costs.
func (x *Index) Size() int64 { return x.size }

// Key returns the entry's key, or "" for ID 0.
func (x *Index) Key(id ID) string { return x.entry(id).key }

// Version returns what SetVersion last gave the entry, or else 0.
func (x *Index) Version(id ID) uint64 { return x.entry(id).version }

// SetVersion labels the entry, so that a later commit can be told from this one.
func (x *Index) SetVersion(id ID, version uint64) { x.entry(id).version = version }

// Values returns the entry's values in place. Change them with SetValues.
func (x *Index) Values(id ID) []Value {
	at := int(id%chunkLen) * x.valueCount
	return x.chunks[id/chunkLen].values[at : at+x.valueCount]
}

// SetValues copies values into the entry.
func (x *Index) SetValues(id ID, values []Value) {
	old := x.Values(id)
	x.size += x.Cost(values) - x.Cost(old)
	copy(old, values)
}

// Cost returns what values count toward the cache's size.
func (x *Index) Cost(values []Value) int64 { return Cost(values, x.blockSize) }

// Cost returns the sum of the values' lengths, each rounded up to a multiple of blockSize.
func Cost(values []Value, blockSize int64) (total int64) {
	for _, v := range values {
		size := v.Size()
		if blockSize > 1 {
			size = (size + blockSize - 1) / blockSize * blockSize
		}
		total += size
	}
	return total
}

// Hash returns key's hash. It alone may run concurrently with other methods.
func (x *Index) Hash(key string) uint32 { return uint32(maphash.String(x.seed, key)) }

// Hasher returns Hash for another goroutine, which must not share a cache line
// with an index that is changing.
func (x *Index) Hasher() func(key []byte) uint32 {
	seed := x.seed
	return func(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }
}

func (x *Index) home(hash uint32) int { return int(hash >> (33 - bits.Len(uint(len(x.slots))))) }

func (x *Index) after(at int) int { return (at + 1) & (len(x.slots) - 1) }

// Prefetch starts loading what a lookup of hash will need.
func (x *Index) Prefetch(hash uint32) { prefetch.Slice(x.slots[x.home(hash):][:1]) }

// Find returns key's entry, or 0.
func (x *Index) Find(key string) ID { return Lookup(x, key, x.Hash(key)) }

// Lookup is [Index.Find] for a key whose hash is known.
func Lookup[T Text](x *Index, key T, hash uint32) ID {
	for at := x.home(hash); ; at = x.after(at) {
		if s := x.slots[at]; s.id == 0 || s.hash == hash && x.entry(s.id).key == string(key) {
			return s.id
		}
	}
}

// Add makes an absent key the newest entry, with empty values.
func (x *Index) Add(key string, hash uint32) ID {
	x.len++
	if x.len > len(x.slots)/4*3 {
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

func (x *Index) place(s slot) {
	at := x.home(s.hash)
	for x.slots[at].id != 0 {
		at = x.after(at)
	}
	x.slots[at] = s
}

func (x *Index) allocate() ID {
	if id := x.free; id != 0 {
		x.free = x.entry(id).newer
		return id
	}
	if x.used%chunkLen == 0 {
		x.chunks = append(x.chunks, chunk{new([chunkLen]entry), make([]Value, chunkLen*x.valueCount)})
	}
	x.used++
	return x.used - 1
}

// Remove deletes the entry. Its ID may be given to another.
func (x *Index) Remove(id ID) {
	e := x.entry(id)
	gap := x.home(x.Hash(e.key))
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
	x.size -= x.Cost(x.Values(id))
	clear(x.Values(id))
	*e, x.free = entry{newer: x.free}, id
}

// Use makes an entry the newest.
func (x *Index) Use(id ID) {
	x.unlink(id)
	x.link(id)
}

func (x *Index) link(id ID) {
	e, head := x.entry(id), x.entry(0)
	e.older, e.newer = head.older, 0
	x.entry(head.older).newer = id
	head.older = id
}

func (x *Index) unlink(id ID) {
	e := x.entry(id)
	x.entry(e.older).newer = e.newer
	x.entry(e.newer).older = e.older
	if x.cursor == id {
		x.cursor = e.older
	}
}

// OldestFirst yields the entries. The index must not change meanwhile.
func (x *Index) OldestFirst() iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for id := x.entry(0).newer; id != 0 && yield(id); {
			id = x.entry(id).newer
		}
	}
}

// Rewind starts a walk from the oldest entry, during which the index may change.
func (x *Index) Rewind() { x.cursor = 0 }

// Advance returns the next entry of the walk, or 0 if it has caught up.
func (x *Index) Advance() ID {
	id := x.entry(x.cursor).newer
	if id != 0 {
		x.cursor = id
	}
	return id
}
