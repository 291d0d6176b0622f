package store

import (
	"encoding/binary"

	"github.com/larder/larder/internal/store/memtable"
)

// An overlay holds the writes of a Cache that are not on disk. Readers use mem without a
// lock, and the rest is guarded by stack.mu.
//
// Other processes go on writing meanwhile, and the later write must win. So each write
// is held with a digest of its key's value on disk, and lapses when that changes or
// the key is deleted.
type overlay struct {
	mem  *memtable.Table // of heldWrites; a tombstone is none. It is nil if size is 0.
	size int

	// clears counts the calls of Clear that have yet to reach the disk. Until they have,
	// the overlay is all there is.
	clears int
}

// A heldWrite is stored as
//
//	kind(1) digest(8) ticket(8) the bottom's ID(8) value
//
// It is nil for none.
type heldWrite []byte

// The kinds of heldWrite.
const (
	heldValue = iota
	heldDeletion
	// heldFill is a loaded value. Losing it does no harm, so it also lapses with the
	// bottom, since a new one may have evicted a later value.
	heldFill
)

const heldPrefix = 1 + 3*8

// The digests that stand for no value. All others are odd.
const (
	digestOfNone = 0
	anyDigest    = 2 // the write never lapses
)

func digestOf(stored []byte, found bool) uint64 {
	if !found {
		return digestOfNone
	}
	return memtable.Hash(stored) | 1
}

func bottomID(layers []*layer) uint64 {
	if len(layers) == 0 {
		return 0
	}
	return layers[len(layers)-1].ID
}

func newHeldWrite(kind byte, digest uint64, ticket Ticket, layers []*layer, value []byte) heldWrite {
	h := append(make(heldWrite, 0, heldPrefix+len(value)), kind)
	for _, field := range []uint64{digest, uint64(ticket), bottomID(layers)} {
		h = binary.LittleEndian.AppendUint64(h, field)
	}
	return append(h, value...)
}

func (h heldWrite) kind() byte       { return h[0] }
func (h heldWrite) digest() uint64   { return binary.LittleEndian.Uint64(h[1:]) }
func (h heldWrite) ticket() Ticket   { return Ticket(binary.LittleEndian.Uint64(h[9:])) }
func (h heldWrite) bottomID() uint64 { return binary.LittleEndian.Uint64(h[17:]) }
func (h heldWrite) value() []byte    { return h[heldPrefix:] }

func (h heldWrite) appendValue(dst []byte) (value []byte, ok bool) {
	return append(dst, h.value()...), h.kind() != heldDeletion
}

// lapsedValue stands in for a value whose key may have been deleted since. That is never
// sure, and the disk may have an older value, so it hides the key.
var lapsedValue = heldWrite{0: heldDeletion, heldPrefix - 1: 0}

// unlessDeleted returns what the deletions that signals tell of leave of h.
func (h heldWrite) unlessDeleted(q *query, signals *signals) heldWrite {
	if h == nil || h.kind() == heldDeletion || h.digest() == anyDigest || !h.ticket().deletedBy(signals.ticket(q.hash), q.hash) {
		return h
	}
	if h.kind() == heldFill {
		return nil
	}
	return lapsedValue
}

// unlessLapsed returns h if it is still the latest write of q's key, or else what stands
// in for it, which may be nil. If found is set, the key has the value stored in layers.
func (h heldWrite) unlessLapsed(q *query, stored []byte, found bool, layers []*layer, signals *signals) heldWrite {
	switch {
	case h == nil, h.digest() == anyDigest:
		return h
	case h.digest() != digestOf(stored, found), h.kind() == heldFill && h.bottomID() != bottomID(layers):
		return nil
	}
	return h.unlessDeleted(q, signals)
}

// findHeld returns the write of q's key in mem, which may be nil.
func findHeld(mem *memtable.Table, q *query) heldWrite {
	if mem == nil {
		return nil
	}
	o, ok := mem.Get(q.key, q.memtableHash())
	if !ok || o.Tombstone {
		return nil
	}
	return o.Value
}

func (o *overlay) isEmpty() bool { return o.size == 0 && o.clears == 0 }

// over returns those of the layers on disk that show through.
func (o *overlay) over(layers []*layer) []*layer {
	if o.clears > 0 {
		return nil
	}
	return layers
}

// put makes held, which may be nil, the write of q's key. It reports whether it has
// replaced o.mem, which readers must then be told.
func (o *overlay) put(q *query, held heldWrite) (replaced bool) {
	had := findHeld(o.mem, q) != nil
	switch {
	case held == nil && !had:
		return false
	case held == nil:
		o.size--
	case !had:
		o.size++
	}
	if o.size == 0 {
		o.mem = nil
		return true
	}
	if o.mem == nil {
		o.mem, replaced = newMemoryLayer().mem, true
	}
	o.mem.Apply(memtable.Op{Key: q.key, Value: held, Tombstone: held == nil}.Append(nil))
	return replaced
}

// clear hides the disk, and forgets the writes so far.
func (o *overlay) clear() { *o = overlay{clears: o.clears + 1} }

// asLayer returns the writes that hold, as a layer to go on top of layers. If the disk
// is unreadable, those are all but the fills.
func (o *overlay) asLayer(layers []*layer, signals *signals, unreadable bool) (*layer, error) {
	top, all := newMemoryLayer(), o.mem.Sorted()
	for i := range all.Len() {
		q := newQuery(all.At(i).Key)
		held := findHeld(o.mem, &q)
		if held == nil || unreadable && held.kind() == heldFill {
			continue
		}
		stored, found, err := q.lookup(layers, nil)
		if err != nil {
			return nil, err
		}
		if unreadable {
			held = held.unlessDeleted(&q, signals)
		} else {
			held = held.unlessLapsed(&q, stored, found, layers, signals)
		}
		if held != nil {
			top.mem.Apply(memtable.Op{Key: q.key, Value: held.value(), Tombstone: held.kind() == heldDeletion}.Append(nil))
		}
	}
	return top, nil
}
