package index

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/larder/larder/internal/prefault"
	"github.com/larder/larder/internal/prefetch"
)

// slots are a hash table of IDs, probed linearly. A large one grows by a third at a time,
// and is three to four fifths full, so that more of it stays in the processor's cache.
type slots struct {
	cells  []cell
	hashes []uint32 // of each cell, whole, for when it must move; a lookup does without
	idMask uint32   // the bits of a label that are the ID
}

type cell struct {
	label uint32 // the low bits of the hash above the ID; 0 if the cell is empty
	hint  Hint
}

func newSlots(size int, maxID ID) slots {
	idMask := uint32(1)<<bits.Len32(max(uint32(size), uint32(maxID))) - 1
	return slots{prefault.Make[cell](size), prefault.Make[uint32](size), idMask}
}

func (s *slots) home(hash uint32) int { return int(uint64(hash) * uint64(len(s.cells)) >> 32) }

// tag returns the part of a label that comes from the hash.
func (s *slots) tag(hash uint32) uint32 { return hash * (s.idMask + 1) }

func (s *slots) after(at int) int {
	if at+1 == len(s.cells) {
		return 0
	}
	return at + 1
}

// distance returns how many steps a probe takes from one cell to another.
func (s *slots) distance(from, to int) int {
	if to < from {
		to += len(s.cells)
	}
	return to - from
}

// add grows the table as need be for so many entries.
func (s *slots) add(id ID, hash uint32, count int) {
	size := len(s.cells)
	if count > size/5*4 {
		size += max(size/3, min(size, 1<<15))
	}
	if size != len(s.cells) || uint32(id) > s.idMask {
		s.resize(size, id)
	}
	s.place(id, hash, 0)
}

func (s *slots) resize(size int, maxID ID) {
	old := *s
	*s = newSlots(size, max(maxID, ID(old.idMask)))
	for at, c := range old.cells {
		if c.label != 0 {
			s.place(ID(c.label&old.idMask), old.hashes[at], c.hint)
		}
	}
}

// Reserve makes room for n entries, so that the index need not grow step by step.
func (x *Index) Reserve(n int) {
	if size := n / 3 * 4; size > len(x.slots.cells) {
		x.slots.resize(size, 0)
		o := x.order.settled()
		o.links = slices.Grow(o.links, n)
	}
}

func (s *slots) place(id ID, hash uint32, hint Hint) {
	at := s.home(hash)
	for s.cells[at].label != 0 {
		at = s.after(at)
	}
	s.cells[at], s.hashes[at] = cell{s.tag(hash) | uint32(id), hint}, hash
}

// find returns where the cell of an entry is.
func (s *slots) find(id ID, hash uint32) int {
	at := s.home(hash)
	for ID(s.cells[at].label&s.idMask) != id {
		at = s.after(at)
	}
	return at
}

func (s *slots) remove(id ID, hash uint32) {
	gap := s.find(id, hash)
	// Close the gap with each later cell whose probe passes through it.
	for at := s.after(gap); s.cells[at].label != 0; at = s.after(at) {
		if s.distance(s.home(s.hashes[at]), at) >= s.distance(gap, at) {
			s.cells[gap], s.hashes[gap], gap = s.cells[at], s.hashes[at], at
		}
	}
	s.cells[gap] = cell{}
}

// Hash returns key's hash. It alone may run concurrently with other methods.
func (x *Index) Hash(key string) uint32 { return uint32(maphash.String(x.seed, key)) }

// Hasher returns Hash for another goroutine, which must not share a cache line
// with an index that is changing.
func (x *Index) Hasher() func(key []byte) uint32 {
	seed := x.seed
	return func(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }
}

func (x *Index) hashOf(id ID) uint32 {
	var buffer [MaxKeyLen]byte
	return uint32(maphash.Bytes(x.seed, x.AppendKey(buffer[:0], id)))
}

// Prefetch starts loading what it takes to find or add a key with this hash.
func (x *Index) Prefetch(hash uint32) {
	at := x.slots.home(hash)
	prefetch.Slice(x.slots.cells[at:][:1])
	prefetch.Slice(x.slots.hashes[at:][:1])
}

// Guess starts loading the entry that a key with this hash most likely has, and returns
// its hint. The caller can then wait for the entry and for its values at the same time,
// which takes 0.2 µs off a packed hit among 100,000 entries, and 0.45 among a million.
func (x *Index) Guess(hash uint32) Hint {
	s := &x.slots
	tag := s.tag(hash)
	for at := s.home(hash); s.cells[at].label != 0; at = s.after(at) {
		if id := s.cells[at].label ^ tag; id <= s.idMask {
			prefetch.Slice(x.entry(ID(id)).value[:])
			return s.cells[at].hint
		}
	}
	return 0
}

// Lookup is [Index.Find] for a key whose hash is known.
func Lookup[T Text](x *Index, key T, hash uint32) ID {
	s := &x.slots
	tag := s.tag(hash)
	for at := s.home(hash); s.cells[at].label != 0; at = s.after(at) {
		if id := s.cells[at].label ^ tag; id <= s.idMask && hasKey(x, ID(id), key) {
			return ID(id)
		}
	}
	return 0
}
