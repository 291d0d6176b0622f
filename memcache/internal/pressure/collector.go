package pressure

import (
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// collector is shared by all caches, as the heap is.
var collector forcedCollector

// A forcedCollector starts the collections that the runtime would start too
// late, because it does not know of the system's limit.
type forcedCollector struct {
	background atomic.Bool // collectSoon's goroutine exists
	full       atomic.Bool // sets have to wait for mu

	mu sync.Mutex // held over a collection that sets wait for
	// floor is the Reading.resident that the last such collection left. If it is
	// above 1, other things than garbage fill the memory.
	floor float64
}

// leastGarbage is how far memory in use must have risen above the floor before
// sets wait again. Without it, a process that is over the limit for good would
// collect at every reading.
const leastGarbage = 0.04

// collectSoon frees what has been evicted, in the background.
func (c *forcedCollector) collectSoon() {
	if c.background.CompareAndSwap(false, true) {
		go func() {
			defer c.background.Store(false)
			debug.FreeOSMemory()
		}()
	}
}

// collectIfFull collects at once if r shows that memory has run out, and makes
// every set wait meanwhile. On a busy machine a background collection would lose
// the race against them.
func (c *forcedCollector) collectIfFull(r Reading) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.floor = min(c.floor, r.resident)
	if !c.due(r) || !c.due(Read()) { // r may be from before another's collection
		return
	}
	c.full.Store(true)
	defer c.full.Store(false)
	debug.FreeOSMemory()
	c.floor = Read().resident
}

func (c *forcedCollector) due(r Reading) bool { return r.resident > max(1, c.floor+leastGarbage) }

// wait returns when no collection holds up sets.
func (c *forcedCollector) wait() {
	if c.full.Load() {
		c.mu.Lock()
		defer c.mu.Unlock()
	}
}
