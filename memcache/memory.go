package memcache

import "github.com/larder/larder/memcache/internal/budget"

// A memoryTarget is a cache as its [pressure.Follower] sees it.
type memoryTarget[K comparable, V any] struct{ shards *directory[K, V] }

// Shrink implements [pressure.Target].
func (t memoryTarget[K, V]) Shrink(keep float64) bool {
	set := t.shards.lockAll()
	before, _ := t.shards.budget.Total()
	t.shards.budget.Shrink(keep)
	set = t.shards.fit(set)
	after, _ := t.shards.budget.Total()
	set.unlock()
	return after < before
}

// Grow multiplies the ceiling that Shrink set, and lifts it once it is far above
// what is in use.
func (t memoryTarget[K, V]) Grow(factor float64) {
	t.raiseCeiling(func(b *budget.Budget) { b.Grow(factor) })
}

// Unshrink implements [pressure.Target].
func (t memoryTarget[K, V]) Unshrink() { t.raiseCeiling((*budget.Budget).Unshrink) }

func (t memoryTarget[K, V]) raiseCeiling(raise func(*budget.Budget)) {
	// One lock is enough to see that there is no ceiling, which is the rule.
	s := t.shards.lock(0)
	shrunk := t.shards.budget.Shrunk()
	s.unlock()
	if shrunk {
		set := t.shards.lockAll()
		raise(&t.shards.budget)
		t.shards.fit(set).unlock()
	}
}

// followsMemory reports whether a cache with this limit follows memory.
func (c *Cache[K, V]) followsMemory(l budget.Limit) bool {
	return c.alwaysFollow || l == budget.Limit{}
}

// pollMemory follows each set. It may evict, so the caller holds no lock.
func (c *Cache[K, V]) pollMemory() {
	if c.follower.On() {
		c.follower.Poll()
	}
}
