package memcache

import (
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
)

// A slot holds one reference at a time. Filling and freeing it take two atomic
// instructions in all, and leave the entry's cache line alone.
//
// Only a goroutine pinned to the slot's processor fills it. Anyone may free it.
type slot[K comparable, V any] struct {
	generation atomic.Uint64      // only grows; its low bits are the phase
	entry      *entry.Entry[K, V] // shared through package racy; nil unless held, or about to be
	refs       *references[K, V]
	processor  int
}

// The phases of a slot.
const (
	slotFree = iota
	slotHeld
	slotClearing // by another processor
	slotPhases   = 4
)

// A stripe has the slots of one processor. An entry's hash picks among them.
type stripe[K comparable, V any] [slotsPerStripe]slot[K, V]

const (
	slotsPerStripe = 16
	maxStripes     = 64 // a writer may have to look at each
)

func (s *slot[K, V]) release(g uint64) bool {
	// On the slot's own processor, nobody can fill it between its freeing and its
	// clearing. Elsewhere it has to pass through slotClearing.
	home, next := proc.Pin() == s.processor, g+slotClearing
	if home {
		next = g + slotPhases
	}
	if !s.generation.CompareAndSwap(g+slotHeld, next) {
		proc.Unpin()
		return false
	}
	e := racy.Load(&s.entry)
	racy.Clear(&s.entry)
	if !home {
		s.generation.Store(g + slotPhases)
	}
	proc.Unpin()
	if e.Awaited() {
		s.refs.notify(e)
	}
	return true
}

// inSlot reports whether a slot holds e, or is about to.
func (r *references[K, V]) inSlot(e *entry.Entry[K, V]) bool {
	for _, stripe := range r.stripes {
		if stripe[e.Hash%slotsPerStripe].holding() == e {
			return true
		}
	}
	return false
}

// holding returns the entry in the slot, or nil.
func (s *slot[K, V]) holding() *entry.Entry[K, V] {
	if s.generation.Load()%slotPhases != slotHeld {
		return nil
	}
	return racy.Load(&s.entry)
}
