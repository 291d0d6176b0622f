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
	set := c.shards.lockAll()
	defer func() { set.unlock() }()
	if set.closed {
		return opError("SetLimits", ErrClosed)
	}
	limit := budget.Limit{Cost: maxCost, Entries: maxEntries}
	c.follower.Follow(c.followsMemory(limit))
	if !c.follower.On() {
		c.shards.budget.Unshrink()
	}
	if c.shards.budget.SetLimit(limit) {
		set = c.shards.reshard(set, 1) // charges every entry anew
		set.shards[0].evictOversize()
	}
	set = c.shards.fit(set)
	return nil
}

// evictOversize evicts the entries that could never fit, so that they push
// nothing else out.
func (s *shard[K, V]) evictOversize() {
	for _, e := range slices.Collect(s.table.All()) {
		if s.account.Oversize(e.Cost) {
			s.policy.Remove(&e.Header)
			s.evictOrPark(e)
		}
	}
}

// fit follows a change of the budget, and evicts until the limits hold. It takes
// locked shards and returns them, or those that have replaced them.
func (d *directory[K, V]) fit(set *shardSet[K, V]) *shardSet[K, V] {
	shareable := d.budget.Rebalance()
	for shareable && d.budget.Overdrawn() {
		shareable = false
		for s := range set.all() {
			if d.budget.Overdrawn() && (s.expireOne(expiry.Now()) || s.evictOne()) {
				s.account.Settle()
				set.shards[0].chores.takeFrom(&s.chores) // so that Finalize hears of them in order
				shareable = true
			}
		}
	}
	entries, _ := d.budget.Total()
	if !shareable || entries < len(set.shards)*minShardEntries/4 {
		set = d.merged(set)
	}
	if len(set.shards) == 1 {
		sole := &set.shards[0]
		sole.makeRoom(0)
		sole.chores.farOver = sole.account.FarOver()
	}
	return set
}
