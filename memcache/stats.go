package memcache

import "github.com/larder/larder/memcache/internal/tally"

// Stats are a cache's counters since [New], and its present size.
type Stats struct {
	// Hits and Misses count the calls of Get, GetAndRetain and GetOrLoad, and the
	// keys asked of a Loader. A call that runs a load or waits for one is a miss.
	Hits, Misses int64
	// Evictions and Expirations count the entries that left for those reasons.
	Evictions, Expirations int64
	// Entries and Cost are what Len and Cost return.
	Entries int
	Cost    int64
	// Retained is how many of the Entries have a reference. If it keeps growing,
	// a Ref is not being released.
	Retained int
}

// Stats returns the cache's statistics.
func (c *Cache[K, V]) Stats() Stats {
	stats := c.shards.size()
	stats.Hits, stats.Misses = c.tally.Sum(tally.Hit), c.tally.Sum(tally.Miss)
	stats.Retained = min(c.refs.count(), stats.Entries)
	return stats
}

// Len returns the number of keys in the cache, retained ones included.
func (c *Cache[K, V]) Len() int { return c.shards.size().Entries }

// Cost returns the sum of the costs of the keys in the cache, retained ones
// included, or [math.MaxInt64] if the sum is greater.
func (c *Cache[K, V]) Cost() int64 { return c.shards.size().Cost }

// size returns the statistics that are kept under the locks.
func (d *directory[K, V]) size() (stats Stats) {
	set := d.lockAll()
	defer set.unlock()
	set.expireAll()
	for s := range set.all() {
		stats.Evictions += s.evictions
		stats.Expirations += s.expirations
	}
	stats.Entries, stats.Cost = d.budget.Total()
	return stats
}
