package proc

import (
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/racy"
)

// A Tally counts hits and misses exactly, and as a rule without an atomic
// instruction: cell i belongs to processor i, where a pinned goroutine runs alone.
type Tally []cell

type cell struct {
	own    [2]uint64        // written only while pinned to the cell's processor
	guests [2]atomic.Uint64 // by processors that have no cell, and wherever a uint64 can tear
	_      [96]byte
}

// An Outcome is what a Tally counts.
type Outcome uint8

// The outcomes.
const (
	Hit Outcome = iota
	Miss
)

// NewTally returns a Tally that is fastest on the first n processors, where n
// is a power of two.
func NewTally(n int) Tally { return make(Tally, n) }

// Add counts o.
func (t Tally) Add(o Outcome) {
	if id := Pin(); id < len(t) && bits.UintSize == 64 {
		n := &t[id].own[o&1]
		racy.Store(n, racy.Load(n)+1)
	} else {
		t[id&(len(t)-1)].guests[o&1].Add(1)
	}
	Unpin()
}

// Sum returns how often o has been counted.
func (t Tally) Sum(o Outcome) (sum uint64) {
	for i := range t {
		sum += racy.Load(&t[i].own[o]) + t[i].guests[o].Load()
	}
	return sum
}
