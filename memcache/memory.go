package memcache

import "github.com/larder/larder/memcache/internal/budget"

// A memoryTarget is a Cache as its [pressure.Follower] sees it.
type memoryTarget[K comparable, V any] struct{ c *Cache[K, V] }

// Shrink implements [pressure.Target].
func (t memoryTarget[K, V]) Shrink(keep float64) bool {
	s := &t.c.shard
	s.mu.Lock()
	defer s.unlock()
	before := s.table.Len()
	s.budget.Shrink(keep)
	s.makeRoom()
	return s.table.Len() < before
}

// Unshrink implements [pressure.Target].
func (t memoryTarget[K, V]) Unshrink() {
	s := &t.c.shard
	s.mu.Lock()
	defer s.unlock()
	s.budget.Unshrink()
}

// followsMemory reports whether a cache with this limit follows memory.
func (c *Cache[K, V]) followsMemory(l budget.Limit) bool {
	return c.alwaysFollow || l == budget.Limit{}
}

// pollMemory may evict, so the caller holds no lock.
func (c *Cache[K, V]) pollMemory() {
	if c.follower.On() {
		c.follower.Poll()
	}
}
