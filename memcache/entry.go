package memcache

import "sync/atomic"

// An entry binds a key to one value for good: a set makes a new entry, so that
// readers need no lock. With 8-byte keys and values it fills the 48-byte size
// class exactly, which is why its small fields are packed.
type entry[K comparable, V any] struct {
	key   K
	value V
	hash  uint32

	state    atomic.Uint32                  // the flags below, and a count of references
	use      atomic.Uint32                  // the policy's record of hits; see touch
	place    place                          // guarded by Cache.mu
	deadline atomic.Pointer[deadline[K, V]] // nil if the entry never expires; written under Cache.mu
	cost     int64                          // guarded by Cache.mu
}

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
