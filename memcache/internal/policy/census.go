package policy

import (
	"math/bits"
	"runtime"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/racy"
)

// A census counts the keys, cached or evicted, by the time of their last use. An LRU
// cache holds the latest cacheful of them. So the census tells how long LRU would
// keep an unused key, without knowing which keys there are.
//
// Each processor counts in a cell of its own, with no lock and no atomic instruction.
// If two have to share a cell they may lose a count, and the error is gone when that
// period is.
type census struct {
	cells []censusCell // a power of two
	made  size         // the cache's, when the census was made
	shift int          // a cost is counted in units of 1<<shift, so that sums fit
}

// A censusCell has a count for each of the latest periods of coarseStep ticks. Only
// the sum over all cells has a meaning.
type censusCell [periods]int32

const (
	periods = calendarTicks / coarseStep
	// maxReach is the greatest age that a census can tell from others.
	maxReach = calendarTicks - 2*coarseStep
	// entriesPerCell keeps the cells' memory to a few bytes for each entry.
	entriesPerCell = 256
)

// A size says how much a full cache holds.
type size struct {
	entries  int   // an estimate
	capacity int64 // the limit that binds
	byCost   bool  // that is the limit on cost, and not the one on entries
}

// newCensus starts from a survey of the full cache.
func newCensus(s size, survey []surveyed, now entry.Tick) *census {
	cells := min(runtime.GOMAXPROCS(0), s.entries/entriesPerCell+1)
	c := &census{
		cells: make([]censusCell, 1<<bits.Len(uint(cells-1))),
		made:  s,
		shift: max(bits.Len64(uint64(s.capacity))-28, 0),
	}
	var total, running, counted int64
	for _, e := range survey {
		total += int64(c.weight(1, e.cost))
	}
	for _, e := range survey {
		// Scaling the running sum, and not each weight, loses nothing to rounding.
		running += int64(c.weight(1, e.cost))
		scaled := int64(float64(running) / float64(max(total, 1)) * float64(s.capacity>>c.shift))
		c.cells[0][periodOf(now-min(e.age, maxReach))] += int32(scaled - counted)
		counted = scaled
	}
	return c
}

// suits reports whether c will do for a cache of this size.
func (c *census) suits(s size) bool {
	return s.byCost == c.made.byCost && s.capacity/2 <= c.made.capacity && c.made.capacity/2 <= s.capacity
}

// weight returns what so many keys count for, whose costs add up to cost.
func (c *census) weight(keys int, cost int64) int32 {
	switch {
	case !c.made.byCost:
		return int32(keys)
	case cost > c.made.capacity:
		return 0 // such an entry is never kept
	}
	return int32(cost >> c.shift)
}

// move takes one weight off the count for age ticks ago, and adds another to that for now.
func (c *census) move(processor int, now, age entry.Tick, off, on int32) {
	cell := &c.cells[processor&(len(c.cells)-1)]
	if age <= maxReach {
		racy.Add(&cell[periodOf(now-age)], -off)
	}
	racy.Add(&cell[periodOf(now)], on)
}

func periodOf(t entry.Tick) entry.Tick { return t / coarseStep % periods }

// begin empties the period that has the given time, before the clock gets there.
func (c *census) begin(t entry.Tick) {
	for i := range c.cells {
		racy.Store(&c.cells[i][periodOf(t)], 0)
	}
}

// reach returns the age of the oldest period that an LRU cache of this capacity holds
// any part of, or most if that is less.
func (c *census) reach(now entry.Tick, capacity int64, most entry.Tick) entry.Tick {
	room := capacity >> c.shift
	for age := now % coarseStep; age < most; age += coarseStep {
		var count int32
		for i := range c.cells {
			count += racy.Load(&c.cells[i][periodOf(now-age)])
		}
		room -= int64(count)
		if room < 0 {
			return age
		}
	}
	return most
}
