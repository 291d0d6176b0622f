package memcache

import (
	"math"
	"sync/atomic"
)

// An entry holds a key and its value. Readers reach it with no lock. With
// 8-byte keys and values it fills the 48-byte size class exactly.
type entry[K comparable, V any] struct {
	key   K
	value V             // read it with load
	state atomic.Uint32 // the flags below, and a count of references

	// These are shared through package racy.
	version uint8 // how often value has been overwritten
	hits    uint8 // the policy's; a lost update does no harm
	lastUse tick  // likewise

	deadline atomic.Pointer[deadline[K, V]] // nil if it never expires; written under Cache.mu
	cost     int64                          // changes only under Cache.mu, and once fixed
	hash     uint32
	place    place // guarded by Cache.mu
}

const maxVersion = math.MaxUint8

// The bits of entry.state.
const (
	// closing bars new references. It is final once the entry has left the
	// table, and is lifted if the evictor finds the entry retained.
	closing = 1 << iota
	// parked asks whoever releases the last reference to requeue the entry.
	parked
	// slotted means that the entry may be in a slot. Without it the count
	// tells the whole truth.
	slotted
	// writing is held while the value is overwritten.
	writing
	// fixed bars overwriting for good.
	fixed
	// leaked means that the count came close to wrapping, so the entry is
	// taken to be retained forever.
	leaked
	// oneRef is the unit of the count, which takes the remaining bits.
	oneRef

	tooManyRefs = 1 << 31
)

// A place says where an entry is: a zone in the top two bits and a detail in
// the rest. An entry is in the table unless its zone is gone.
type place uint32

const (
	aside place = iota << detailBits // on no queue, because it is retained or being set
	cold                             // on the cold queue; the detail is its position
	hot                              // on the hot queue, likewise
	gone                             // the detail is the Reason, or zero once it is finalized

	detailBits = 30
	detailMask = 1<<detailBits - 1
)

func (p place) zone() place    { return p &^ detailMask }
func (p place) detail() uint32 { return uint32(p & detailMask) }
