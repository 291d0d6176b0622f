// Package entry defines what a cache stores for each key, and the atomic steps
// by which readers, who hold no lock, agree with the writer, who does.
//
//	e := entry.New(key, hash, value, cost)
//	e.Retain()
//	if !e.Blocked() {
//		use(e.Value())
//	}
//	awaited, _ := e.Release()
//	if awaited {
//		// The writer put something off because e was retained.
//	}
//
// The hash table, the eviction policy and the expiry schedule all hold the same
// entries, and each keeps a few bytes of its own in them. "The lock" is the one
// under which those three are changed. These words are used throughout memcache:
//
//   - A reference retains an entry. It is either counted in the entry, and then
//     stands on a ticket, or is held in a slot that belongs to one processor.
//   - A blocked entry takes no new reference. It is leaving the cache, or about to.
//   - A parked entry was retained when it had to be evicted. It is off the queues.
//   - An awaited entry is blocked or parked, so its release must be reported.
//   - A frozen entry's value is never overwritten in place.
//   - A retired entry has left the cache, and is finalized once it is released.
//   - A zone is the part of the eviction policy that an entry is in.
package entry

import (
	"sync/atomic"
	"unsafe"

	"github.com/larder/larder/memcache/internal/racy"
)

// An Entry holds a key and its value. With 8-byte keys and values it fills the
// 48-byte size class exactly, and what a hit reads is its last 32 bytes.
type Entry[K comparable, V any] struct {
	Header // first, so that [Of] can find the entry

	deadline atomic.Pointer[Deadline[K, V]] // nil if the entry never expires
	Key      K
	value    V
}

// A Header is the part of an entry that does not depend on its types. Code that needs
// no more, as the eviction policy does, is compiled once and inlines far better.
type Header struct {
	// Cost may be read under the lock or between BeginWrite and EndWrite.
	Cost int64
	Hash uint32
	// Place is guarded by the lock.
	Place Place

	state atomic.Uint32 // flags and a count of references; see state.go

	// These three are shared through package racy.
	version uint8 // how often the value has been overwritten
	hits    uint8
	lastUse Tick
}

// Of returns the entry that h is the header of, which must be an Entry[K, V].
func Of[K comparable, V any](h *Header) *Entry[K, V] { return (*Entry[K, V])(unsafe.Pointer(h)) }

// New returns an entry that is not queued and has no deadline.
func New[K comparable, V any](key K, hash uint32, value V, cost int64) *Entry[K, V] {
	return &Entry[K, V]{Header: Header{Cost: cost, Hash: hash}, Key: key, value: value}
}

// SetCost changes the cost of a frozen entry, under the lock.
func (e *Header) SetCost(cost int64) { racy.Store(&e.Cost, cost) }

// CostHint returns the cost without the lock. It may be stale, or even torn.
func (e *Header) CostHint() int64 { return racy.Load(&e.Cost) }

// A Place says where an entry is: a zone in the top two bits, and a detail in
// the rest.
type Place uint32

// The zones.
const (
	// Unqueued is on no queue. With no detail, the entry is retained or being set.
	// With one, it has left the cache, and the detail is the cache's to choose.
	Unqueued Place = iota << detailBits
	Cold           // on the cold queue; the detail is its position
	Hot            // on the hot queue, likewise
	Recent         // kept for its recency alone; likewise
)

const detailBits = 30

// MaxDetail is the largest detail of a Place, and a mask for its bits.
const MaxDetail = 1<<detailBits - 1

// Zone returns p without its detail.
func (p Place) Zone() Place { return p &^ MaxDetail }

// Detail returns p without its zone.
func (p Place) Detail() uint32 { return uint32(p & MaxDetail) }

// A Tick is a time by the eviction policy's clock. It wraps, so compare only
// differences.
type Tick uint16

// MaxHits is where an entry's count of hits stops.
const MaxHits = 3

// RecordHit notes a use of the entry, and returns the ticks since the last one. It
// writes nothing if the key is in heavy use, so that the readers of a popular key
// do not fight over its cache line. Concurrent calls may lose an update, which
// does no harm.
func (e *Header) RecordHit(now Tick) (age Tick) {
	age = now - racy.Load(&e.lastUse)
	if hits := racy.Load(&e.hits); hits < MaxHits || age != 0 {
		racy.Store(&e.hits, min(hits+1, MaxHits))
		racy.Store(&e.lastUse, now)
	}
	return age
}

// Hits returns the hits that the policy has not yet spent.
func (e *Header) Hits() uint8 { return racy.Load(&e.hits) }

// SetHits replaces the count of hits.
func (e *Header) SetHits(n uint8) { racy.Store(&e.hits, n) }

// LastUse returns when the entry was last set or hit.
func (e *Header) LastUse() Tick { return racy.Load(&e.lastUse) }

// SetLastUse replaces that time.
func (e *Header) SetLastUse(t Tick) { racy.Store(&e.lastUse, t) }
