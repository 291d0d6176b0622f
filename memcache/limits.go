package memcache

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/budget"
)

// SetLimits changes [Options.MaxCost] and [Options.MaxEntries], and evicts what
// no longer fits before it returns. Zero lifts a limit.
func (c *Cache[K, V]) SetLimits(maxCost int64, maxEntries int) error {
	if err := cmp.Or(checkNotNegative("maxCost", maxCost), checkNotNegative("maxEntries", maxEntries)); err != nil {
		return opError("SetLimits", err)
	}
	s := c.lock()
	defer s.unlock()
	if c.closed() {
		return opError("SetLimits", ErrClosed)
	}
	limit := budget.Limit{Cost: maxCost, Entries: maxEntries}
	c.follower.Follow(c.followsMemory(limit))
	if !c.follower.On() {
		s.budget.Unshrink()
	}
	s.setLimit(limit)
	return nil
}
