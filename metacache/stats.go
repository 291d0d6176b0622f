package metacache

// Stats counts what one [Cache] has done in this process.
type Stats struct {
	// Hits and Misses count the calls of Get and GetOrLoad. A call that runs a
	// load or waits for one is a miss.
	Hits, Misses int64
}

// Stats returns the cache's statistics.
func (c *Cache[K, V]) Stats() Stats {
	return Stats{Hits: c.hits.Sum(), Misses: c.misses.Sum()}
}
