package memcache

import (
	"cmp"
	"slices"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/expiry"
)

// SetLimits changes [Options.MaxCost] and [Options.MaxEntries], and evicts what
// no longer fits before it returns. Zero lifts a limit.
func (c *Cache[K, V]) SetLimits(maxCost int64, maxEntries int) error {
	if err := cmp.Or(checkNotNegative("maxCost", maxCost), checkNotNegative("maxEntries", maxEntries)); err != nil {
		return opError("SetLimits", err)
	}
	set := c.lockAll()
	defer func() { set.unlock() }()
	if set.closed {
		return opError("SetLimits", ErrClosed)
	}
	limit := budget.Limit{Cost: maxCost, Entries: maxEntries}
	c.follower.Follow(c.followsMemory(limit))
	if !c.follower.On() {
		c.budget.Unshrink()
	}
	if c.budget.SetLimit(limit) {
		set = c.reshard(set, 1) // charges every entry anew
		set.shards[0].evictOversize()
	}
	set = c.fit(set)
	return nil
}

// evictOversize evicts the entries that could never fit, so that they push
// nothing else out.
func (s *shard[K, V]) evictOversize() {
	for _, e := range slices.Collect(s.table.All()) {
		if s.account.Oversize(e.Cost) {
			s.policy.Remove(e)
			s.evictOrPark(e)
		}
	}
}

// fit follows a change of the budget, and evicts until the limits hold. It takes
// locked shards and returns them, or those that have replaced them.
func (c *Cache[K, V]) fit(set *shardSet[K, V]) *shardSet[K, V] {
	shareable := c.budget.Rebalance()
	for shareable && c.budget.Overdrawn() {
		shareable = false
		for s := range set.all() {
			if c.budget.Overdrawn() && (s.expireOne(expiry.Now()) || s.evictOne()) {
				s.account.Settle()
				shareable = true
			}
		}
	}
	entries, _ := c.budget.Total()
	if !shareable || entries < len(set.shards)*minShardEntries/4 {
		set = c.merged(set)
	}
	if len(set.shards) == 1 {
		set.shards[0].makeRoom(0)
	}
	return set
}
