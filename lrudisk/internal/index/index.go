// Package index holds an lrudisk cache's entries in memory, by key and in order
// of use.
//
//	x := index.New(valueCount, blockSize)
//	id := index.Add(x, key, x.Hash(key))
//	x.SetContents(id, contents)
//	x.Use(x.Find(key))
//	for id := range x.OldestFirst() { ... }
//
// A hit in a large cache spends most of its time waiting for memory, so the layout
// keeps the waits few: a small hash table (slots.go) leads to an entry that has its key
// and its first value in one cache line, and the order of use lies apart and is changed
// in batches (order.go). Entries hold no pointers, so the garbage collector skips them.
package index

import (
	"hash/maphash"
	"slices"
)

// An ID is an entry's place in the index. Zero means no entry, and is
// also the head of the circular LRU list.
type ID uint32

// inlineKey is how much of a key its entry holds.
const inlineKey = 32

// An entry takes 64 bytes.
type entry struct {
	label     uint64 // the version times 256, plus the key's length; 0 if the entry is unused
	committed int64
	extent    Extent
	value     [1]Value // if there is only one
	key       [inlineKey]byte
}

func (e *entry) keyLen() int { return int(uint8(e.label)) }

// Entries live in chunks, so that growth neither copies them nor leaves slack.
const chunkLen = 256

// A chunk makes room for what its entries lack only once one of them needs it.
type chunk struct {
	entries  *[chunkLen]entry
	expires  *[chunkLen]int64
	values   []Value // valueCount for each entry, if that is more than 1
	tails    []byte  // the rest of each key, in tailSize bytes
	tailSize int
}

// An Index is a set of entries. It is not safe for concurrent use.
type Index struct {
	valueCount int
	blockSize  int64
	seed       maphash.Seed

	len        int
	size       int64
	fileBlocks int64

	slots  slots
	chunks []chunk
	order  *order
	free   ID // removed entries, linked by newer
}

// New returns an empty index of entries with valueCount values. Each value counts
// as its length rounded up to a multiple of blockSize.
func New(valueCount int, blockSize int64) *Index {
	x := &Index{valueCount: valueCount, blockSize: blockSize, seed: maphash.MakeSeed(), slots: newSlots(16, 0), order: new(order)}
	x.extend() // the head
	return x
}

func (x *Index) entry(id ID) *entry { return &x.chunks[id/chunkLen].entries[id%chunkLen] }

// Len returns the number of entries.
func (x *Index) Len() int { return x.len }

// Size returns the sum of the entries' costs.
func (x *Index) Size() int64 { return x.size }

// Version returns that of the entry's contents, or 0 for ID 0.
func (x *Index) Version(id ID) uint64 { return x.entry(id).label >> 8 }

// Values returns the entry's values in place. Change them with SetContents.
func (x *Index) Values(id ID) []Value {
	if x.valueCount == 1 {
		return x.entry(id).value[:]
	}
	at := int(id%chunkLen) * x.valueCount
	return x.chunks[id/chunkLen].values[at : at+x.valueCount]
}

// Contents returns the entry's contents, whose values are in place.
func (x *Index) Contents(id ID) (c Contents) {
	x.Load(id, &c)
	return c
}

// Load is Contents for a hit, where copying the result would take 20 ns.
func (x *Index) Load(id ID, c *Contents) {
	e := x.entry(id)
	c.Values, c.Extent, c.Version, c.Committed, c.Expires = x.Values(id), e.extent, e.label>>8, e.committed, 0
	if expires := x.chunks[id/chunkLen].expires; expires != nil {
		c.Expires = expires[id%chunkLen]
	}
}

// SetContents copies c into the entry.
func (x *Index) SetContents(id ID, c Contents) {
	old := x.Values(id)
	x.size += x.Cost(c.Values) - x.Cost(old)
	x.fileBlocks += fileBlocks(c.Values) - fileBlocks(old)
	clear(old[copy(old, c.Values):])
	e, chunk := x.entry(id), &x.chunks[id/chunkLen]
	e.label, e.committed = c.Version<<8|uint64(e.keyLen()), c.Committed
	x.SetExtent(id, c.Extent)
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
func (x *Index) SetExtent(id ID, e Extent) {
	x.entry(id).extent = e
	if e.Segment != 0 {
		x.slots.cells[x.slots.find(id, x.hashOf(id))].hint = e.hint()
	}
}

// DiskBlock is the unit in which most file systems give space to a file.
const DiskBlock = 4096

// FileSpace estimates the disk space that the values' own files take.
func (x *Index) FileSpace() int64 { return x.fileBlocks * DiskBlock }

func fileBlocks(values []Value) (total int64) {
	for _, v := range values {
		if !v.Packed() {
			total += (v.Size() + DiskBlock - 1) / DiskBlock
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

// Find returns key's entry, or 0.
func (x *Index) Find(key string) ID { return Lookup(x, key, x.Hash(key)) }

// Add makes an absent key the newest entry, with empty values.
func Add[T Text](x *Index, key T, hash uint32) ID {
	id := x.allocate()
	AddAt(x, id, key, hash)
	return id
}

// AddAt is Add with an ID of the caller's choice, which must be unused. Call
// [Index.OrderByID] before the next Add.
func AddAt[T Text](x *Index, id ID, key T, hash uint32) {
	for x.End() <= id {
		x.extend()
	}
	x.len++
	setKey(x, id, key)
	x.slots.add(id, hash, x.len)
	x.order.settled().link(id)
}

// Remove deletes the entry. Its ID may be given to another.
func (x *Index) Remove(id ID) {
	x.slots.remove(id, x.hashOf(id))
	x.order.settled().unlink(id)
	x.len--
	x.SetContents(id, Contents{})
	*x.entry(id) = entry{}
	x.order.links[id].newer, x.free = x.free, id
}
