package memcache

import (
	"cmp"
	"math"
	"math/bits"
)

// A limit bounds a usage. A zero field bounds nothing.
type limit struct {
	cost    int64
	entries int
}

// mostEntries bounds every cache. A queue can have as many holes as entries,
// and an entry's place has 30 bits for its position.
const mostEntries = 500_000_000

// refuses reports whether an entry of this cost could never fit.
func (l limit) refuses(cost int64) bool { return l.cost > 0 && cost > l.cost }

// A usage sums up some entries. Retained entries can add up to any cost, so
// the sum has 128 bits.
type usage struct {
	costHigh, costLow uint64
	entries           int
}

func (u *usage) add(v usage) {
	var carry uint64
	u.costLow, carry = bits.Add64(u.costLow, v.costLow, 0)
	u.costHigh += v.costHigh + carry
	u.entries += v.entries
}

func (u *usage) remove(cost int64) {
	var borrow uint64
	u.costLow, borrow = bits.Sub64(u.costLow, uint64(cost), 0)
	u.costHigh -= borrow
	u.entries--
}

// cost saturates at math.MaxInt64.
func (u *usage) cost() int64 {
	if u.costHigh > 0 {
		return math.MaxInt64
	}
	return int64(min(u.costLow, math.MaxInt64))
}

func (u *usage) exceeds(l limit) bool {
	return l.entries > 0 && u.entries > l.entries || l.cost > 0 && (u.costHigh > 0 || u.costLow > uint64(l.cost))
}

// SetLimits changes [Options.MaxCost] and [Options.MaxEntries], and evicts what
// no longer fits before it returns. Zero lifts a limit.
func (c *Cache[K, V]) SetLimits(maxCost int64, maxEntries int) error {
	if err := cmp.Or(checkNotNegative("maxCost", maxCost), checkNotNegative("maxEntries", maxEntries)); err != nil {
		return opError("SetLimits", err)
	}
	c.mu.Lock()
	defer c.unlock()
	if c.closed() {
		return opError("SetLimits", ErrClosed)
	}
	old := c.limit
	c.limit = limit{maxCost, maxEntries}
	if maxCost != old.cost && (c.oversize.entries > 0 || c.limit.refuses(c.dearest)) {
		c.recountLocked()
	}
	c.followLocked()
	c.makeRoomLocked()
	return nil
}

// recountLocked sorts the entries anew into those that can fit and those that
// cannot, and evicts the latter so that they push nothing else out.
func (c *Cache[K, V]) recountLocked() {
	c.used, c.oversize, c.dearest = usage{}, usage{}, 0
	var refused []*entry[K, V]
	for e := range c.table.Load().all() {
		c.chargeLocked(e)
		if c.limit.refuses(e.cost) {
			refused = append(refused, e)
		}
	}
	for _, e := range refused {
		c.dequeueLocked(e)
		c.evictOrParkLocked(e)
	}
}

func (c *Cache[K, V]) accountLocked(e *entry[K, V]) *usage {
	if c.limit.refuses(e.cost) {
		return &c.oversize
	}
	return &c.used
}

func (c *Cache[K, V]) chargeLocked(e *entry[K, V]) {
	c.accountLocked(e).add(usage{costLow: uint64(e.cost), entries: 1})
	c.dearest = max(c.dearest, e.cost)
}

func (c *Cache[K, V]) refundLocked(e *entry[K, V]) { c.accountLocked(e).remove(e.cost) }

func (c *Cache[K, V]) lenLocked() int { return c.used.entries + c.oversize.entries }

func (c *Cache[K, V]) overLocked() bool {
	return c.used.exceeds(c.limit) || c.used.exceeds(c.memory.ceiling) || c.used.entries > mostEntries
}

// roomyLocked reports whether more than a tenth of the cache is free.
func (c *Cache[K, V]) roomyLocked() bool {
	l := c.limit
	return c.memory.ceiling == limit{} && !c.used.exceeds(limit{l.cost - l.cost/10, l.entries - l.entries/10})
}

// weighLocked tells the policy to mind costs, if cost is what runs out first.
func (c *Cache[K, V]) weighLocked() {
	l, n := c.limit, float64(c.used.entries)
	if c.memory.ceiling != (limit{}) {
		l = c.memory.ceiling
	}
	c.policy.perCost = 0
	if l.cost == 0 {
		return
	}
	if cost := float64(c.used.cost()); cost > 0 && (l.entries == 0 || cost/float64(l.cost) >= n/float64(l.entries)) {
		c.policy.perCost = n / cost
	}
}

// makeRoomLocked evicts until the limits hold or every entry is retained.
func (c *Cache[K, V]) makeRoomLocked() {
	for c.overLocked() && c.policy.len() > 0 {
		if c.expireLocked(1) {
			continue
		}
		if e, wasHot := c.policy.victim(); c.evictOrParkLocked(e) {
			c.policy.remember(e, wasHot)
		}
	}
}

// enqueueLocked puts e, which is aside and has had room made for it, on q. If
// e is retained and the limits do not hold, it is parked instead, so that its
// release restores them.
func (c *Cache[K, V]) enqueueLocked(e *entry[K, V], q *queue[K, V]) {
	switch {
	case c.limit.refuses(e.cost):
		c.evictOrParkLocked(e)
	case c.overLocked() && c.parkLocked(e):
	default:
		if e.state.Load()&parked != 0 {
			e.state.And(^uint32(parked))
		}
		c.policy.enqueue(q, e)
	}
}

// evictOrParkLocked evicts e, which is aside, and reports true. If e is
// retained it stays aside, where no later eviction has to step over it.
func (c *Cache[K, V]) evictOrParkLocked(e *entry[K, V]) bool {
	e.state.Or(closing)
	if c.retained(e) {
		// In one step, so that a release sees one flag or the other.
		for s := e.state.Load(); !e.state.CompareAndSwap(s, s&^closing|parked); {
			s = e.state.Load()
		}
		return false
	}
	c.removeLocked(e, Evicted)
	return true
}

// parkLocked reports whether e is retained, having asked to hear of its release.
func (c *Cache[K, V]) parkLocked(e *entry[K, V]) bool {
	e.state.Or(parked)
	return c.retained(e)
}
