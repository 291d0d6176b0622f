package memcache

import (
	"time"
	"weak"

	"github.com/larder/larder/memcache/internal/pressure"
)

// A follower is the state behind Options.FollowMemory. While memory is short it
// holds the cache under a ceiling, which each garbage collection lowers or lifts.
type follower struct {
	asked    bool  // by the option
	on       bool  // asked for, or implied by having no limit
	watching bool  // a call after the next collection is arranged
	ceiling  limit // zero unless memory is short
	cycle    uint64
	pollAt   int64 // since Cache.epoch
}

// A burst of sets can fill memory before the call after a collection is
// scheduled, and memory outside the Go heap causes no collection at all. So
// sets look too, this often.
const pollEvery = time.Millisecond

// followLocked starts or stops following memory, as the limits imply.
func (c *Cache[K, V]) followLocked() {
	m := &c.memory
	if m.on = m.asked || c.limit == (limit{}); !m.on {
		m.ceiling = limit{}
	} else if !m.watching {
		m.watching = true
		self := weak.Make(c) // watching must not keep a dropped cache alive
		pressure.AfterEachGC(func() bool {
			c := self.Value()
			return c != nil && c.afterGC()
		})
	}
}

// afterGC reports whether to go on watching.
func (c *Cache[K, V]) afterGC() bool {
	c.mu.Lock()
	defer c.unlock()
	c.memory.watching = c.memory.on && !c.closed()
	if c.memory.watching {
		c.relieveLocked(pressure.Read())
	}
	return c.memory.watching
}

func (c *Cache[K, V]) pollMemoryLocked() {
	if !c.memory.on {
		return
	}
	if now := c.now(); now >= c.memory.pollAt {
		c.memory.pollAt = now + int64(pollEvery)
		c.relieveLocked(pressure.Read())
	}
}

// relieveLocked sheds entries in proportion to the shortage of memory.
func (c *Cache[K, V]) relieveLocked(r pressure.Reading) {
	m := &c.memory
	if r.Load <= 1 {
		m.ceiling = limit{}
		return
	}
	keep := 1 / r.Load // enough if the cache is all that takes memory
	if m.ceiling != (limit{}) {
		if r.Cycle == m.cycle {
			return // what was shed has yet to be collected
		}
		// It is not, so press harder. Each try may cost a collection, so none is timid.
		keep = min(keep*keep, 0.8)
	}
	// Nobody knows which of the two reflects memory better, so both apply.
	m.cycle, m.ceiling = r.Cycle, limit{entries: max(1, int(keep*float64(c.used.entries)))}
	if c.used.entries > 1 {
		m.ceiling.cost = int64(keep * float64(c.used.cost()))
	}
	before := c.used.entries
	c.makeRoomLocked()
	if c.used.entries < before {
		r.Reclaim()
	}
}
