// Package index holds an lrudisk cache's entries in memory, by key and in order
// of use.
//
//	x := index.New(valueCount, blockSize)
//	id := x.Add(key, x.Hash(key))
//	x.SetContents(id, contents)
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
	"slices"

	"github.com/larder/larder/internal/prefetch"
)

// An ID is an entry's place in the index. Zero means no entry, and is
// also the head of the circular LRU list.
type ID uint32

type entry struct {
	key          string
	older, newer ID
	version      uint64
	committed    int64
	extent       Extent
}

// Entries live in chunks, so that growth neither copies them nor leaves slack.
// With the allocator's header, 255 of them just fill a size class.
const chunkLen = 255

type chunk struct {
	entries *[chunkLen]entry
	values  []Value          // valueCount for each entry
	expires *[chunkLen]int64 // nil until one of the entries has an expiry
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

	len        int
	size       int64
	fileBlocks int64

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
	x.extend() // the head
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

// Values returns the entry's values in place. Change them with SetContents.
func (x *Index) Values(id ID) []Value {
	at := int(id%chunkLen) * x.valueCount
	return x.chunks[id/chunkLen].values[at : at+x.valueCount]
}

// Contents returns the entry's contents, whose values are in place.
func (x *Index) Contents(id ID) Contents {
	e := x.entry(id)
	c := Contents{Values: x.Values(id), Extent: e.extent, Committed: e.committed}
	if expires := x.chunks[id/chunkLen].expires; expires != nil {
		c.Expires = expires[id%chunkLen]
	}
	return c
}

// SetContents copies c into the entry.
func (x *Index) SetContents(id ID, c Contents) {
	old := x.Values(id)
	x.size += x.Cost(c.Values) - x.Cost(old)
	x.fileBlocks += fileBlocks(c.Values) - fileBlocks(old)
	clear(old[copy(old, c.Values):])
	e, chunk := x.entry(id), &x.chunks[id/chunkLen]
	e.extent, e.committed = c.Extent, c.Committed
	if chunk.expires == nil && c.Expires != 0 {
		chunk.expires = new([chunkLen]int64)
	}
	if chunk.expires != nil {
		chunk.expires[id%chunkLen] = c.Expires
	}
}

// HasExpiries reports whether any entry may have an expiry of its own.
func (x *Index) HasExpiries() bool {
	return slices.ContainsFunc(x.chunks, func(c chunk) bool { return c.expires != nil })
}

// Extent returns where the entry's packed values are.
func (x *Index) Extent(id ID) Extent { return x.entry(id).extent }

// SetExtent notes that the entry's packed values have moved.
func (x *Index) SetExtent(id ID, e Extent) { x.entry(id).extent = e }

// diskBlock is the unit in which most file systems give space to a file.
const diskBlock = 4096

// FileSpace estimates the disk space that the values' own files take.
func (x *Index) FileSpace() int64 { return x.fileBlocks * diskBlock }

func fileBlocks(values []Value) (total int64) {
	for _, v := range values {
		if !v.Packed() {
			total += (v.Size() + diskBlock - 1) / diskBlock
		}
	}
	return total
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

// PrefetchUse starts loading what a use of the entry with this hash will need, and
// returns its extent. It only guesses the entry, because comparing the key would be
// one more wait for memory before the others could start.
func (x *Index) PrefetchUse(hash uint32) Extent {
	at := x.home(hash)
	for x.slots[at].id != 0 && x.slots[at].hash != hash {
		at = x.after(at)
	}
	id := x.slots[at].id
	prefetch.Slice(x.Values(id)[:1])
	e := x.entry(id)
	x.prefetchEntry(e.older)
	x.prefetchEntry(e.newer)
	return e.extent
}

func (x *Index) prefetchEntry(id ID) { prefetch.Slice(x.chunks[id/chunkLen].entries[id%chunkLen:][:1]) }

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
	id := x.allocate()
	x.insert(id, key, hash)
	return id
}

func (x *Index) insert(id ID, key string, hash uint32) {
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
	x.entry(id).key = key
	x.place(slot{hash, id})
	x.link(id)
}

func (x *Index) place(s slot) {
	at := x.home(s.hash)
	for x.slots[at].id != 0 {
		at = x.after(at)
	}
	x.slots[at] = s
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
	x.SetContents(id, Contents{})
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
