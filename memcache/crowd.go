package memcache

import (
	"runtime"
	"sync/atomic"
)

// A crowd tells when the writers at a shard's lock would be better off with more shards.
//
// A set writes about ten cache lines, and takes five times as long if it has to fetch them
// from another core. Two writers who do little but set take long turns at a lock, and each
// keeps the lines for its turn. Split among shards, they would fetch the lines every time,
// and add keys at a third of the rate. So a wait now and then is no reason to split. It
// takes a queue, or writers who alternate, and so move the lines anyway.
type crowd struct {
	waiting atomic.Int32

	// These are guarded by the lock, and count since the window began.
	locks  int32 // negative during a rest
	waits  int32
	queues int32 // waits that left a queue behind them
}

const (
	// A queue is so many writers, with the one who has the lock.
	leastQueue = 4
	// A shard is crowded if in a window of crowdWindow locks, crowdWaits had to
	// wait, or crowdQueues left a queue.
	crowdWindow, crowdWaits, crowdQueues = 1 << 13, crowdWindow / 2, 32
)

// noteLock follows each taking of the lock.
func (c *crowd) noteLock() {
	c.locks++
	if c.locks == crowdWindow {
		c.rest(0)
	}
}

func (c *crowd) arrive() { c.waiting.Add(1) }

// leave follows arrive once the lock is held, and reports whether the shard is crowded.
func (c *crowd) leave() bool {
	queue := c.waiting.Add(-1) >= leastQueue-1
	if c.locks < 0 {
		return false
	}
	c.waits++
	if queue {
		c.queues++
	}
	alternating, queuing := c.waits == crowdWaits, c.queues == crowdQueues
	if !alternating && !queuing {
		return false
	}
	c.rest(0)
	return alternating || runtime.GOMAXPROCS(0) >= leastQueue // or the queue could not all run anyway
}

// rest begins a new window after so many locks, which pay for a pass over as many entries.
func (c *crowd) rest(locks int) { c.locks, c.waits, c.queues = -int32(locks), 0, 0 }
