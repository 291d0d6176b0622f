// Package tally counts hits and misses exactly, and as a rule without an atomic
// instruction.
//
//	t := tally.New(runtime.GOMAXPROCS(0))
//	t.Add(tally.Hit)
//	hits := t.Sum(tally.Hit)
//
// Cell i belongs to processor i, where a pinned goroutine runs alone.
package tally

import (
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
)

// A Tally is safe for concurrent use. Its length is a power of two.
type Tally []cell

type cell struct {
	own    [outcomes]uint64        // written only while pinned to the cell's processor
	shared [outcomes]atomic.Uint64 // by processors that have no cell, and wherever a uint64 can tear
	_      [128 - 16*outcomes]byte // fills a pair of cache lines
}

// An Outcome is what a lookup found, or what became of an entry.
type Outcome int

// The outcomes.
const (
	Hit Outcome = iota
	Miss
	Held   // an entry got its first counted reference
	Unheld // an entry lost its last, or left the cache
	outcomes
)

// New returns a Tally with cells for at least so many processors.
func New(processors int) Tally { return make(Tally, 1<<bits.Len(uint(processors-1))) }

// Add counts one outcome.
func (t Tally) Add(o Outcome) {
	t.AddPinned(proc.Pin(), o)
	proc.Unpin()
}

// AddPinned is Add for a goroutine that is pinned to processor p.
func (t Tally) AddPinned(p int, o Outcome) {
	if p < len(t) && bits.UintSize == 64 {
		racy.Increment(&t[p].own[o])
	} else {
		t[p&(len(t)-1)].shared[o].Add(1)
	}
}

// Sum returns how often o was counted.
func (t Tally) Sum(o Outcome) (sum int64) {
	for i := range t {
		sum += int64(racy.Load(&t[i].own[o]) + t[i].shared[o].Load())
	}
	return sum
}
