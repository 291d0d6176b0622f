package memcache

import (
	"math/bits"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
)

// A tally counts hits and misses exactly, and as a rule without an atomic
// instruction: cell i belongs to processor i, where a pinned goroutine runs
// alone. Its length is a power of two.
type tally []tallyCell

type tallyCell struct {
	own    [2]uint64        // written only while pinned to the cell's processor
	guests [2]atomic.Uint64 // by processors that have no cell, and wherever a uint64 can tear
	_      [cacheLine - 32]byte
}

type outcome int

const (
	hit outcome = iota
	miss
)

func (t tally) add(o outcome) {
	t.addPinned(proc.Pin(), o)
	proc.Unpin()
}

// addPinned is add for a goroutine that is pinned to processor p.
func (t tally) addPinned(p int, o outcome) {
	if p < len(t) && bits.UintSize == 64 {
		racy.Increment(&t[p].own[o])
	} else {
		t[p&(len(t)-1)].guests[o].Add(1)
	}
}

func (t tally) sum(o outcome) (sum int64) {
	for i := range t {
		sum += int64(racy.Load(&t[i].own[o]) + t[i].guests[o].Load())
	}
	return sum
}
