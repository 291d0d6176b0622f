package memcache

import "github.com/larder/larder/memcache/internal/tally"

// Stats are a cache's counters since [New], and its present size.
type Stats struct {
	// Hits and Misses count the calls of Get, GetAndRetain and GetOrLoad. A
	// call that runs a load or waits for one is a miss.
	Hits, Misses int64
	// Evictions and Expirations count the entries that left for those reasons.
	Evictions, Expirations int64
	// Entries and Cost are what Len and Cost return.
	Entries int
	Cost    int64
}

// Stats returns the cache's statistics.
func (c *Cache[K, V]) Stats() Stats {
	s := c.size()
	s.Hits, s.Misses = c.tally.Sum(tally.Hit), c.tally.Sum(tally.Miss)
	return s
}

// Len returns the number of keys in the cache, retained ones included.
func (c *Cache[K, V]) Len() int { return c.size().Entries }

// Cost returns the sum of the costs of the keys in the cache, retained ones
// included, or [math.MaxInt64] if the sum is greater.
func (c *Cache[K, V]) Cost() int64 { return c.size().Cost }

// size returns the statistics that are kept under the lock.
func (c *Cache[K, V]) size() Stats {
	s := c.lock()
	defer s.unlock()
	s.expire(s.schedule.Len())
	entries, cost := s.budget.Total()
	return Stats{Evictions: s.evictions, Expirations: s.expirations, Entries: entries, Cost: cost}
}
