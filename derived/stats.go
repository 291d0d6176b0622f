package derived

import "github.com/larder/larder/derived/internal/catalog"

// Stats describe a cache directory. The counters add up the work of every process that has used
// it, and start again from zero only at [Cache.ResetStats], or if the index is lost.
type Stats struct {
	Objects int64 // held now
	Bytes   int64 // their content, measured as for [Limits.Bytes]

	Hits      int64 // look-ups by name and attributes that found their object in the directory
	Misses    int64 // those that did not
	Saves     int64 // objects added, built and fetched ones included
	Builds    int64 // runs of a function given to GetOrBuild or GetOrLoad
	Evictions int64 // objects removed to keep a limit
	Damaged   int64 // objects dropped because their content was altered or missing

	RemoteHits    int64 // objects fetched
	RemoteMisses  int64 // fetches that brought nothing
	RemoteUploads int64 // objects sent
	RemoteErrors  int64 // fetches and uploads that failed
	RemoteSkipped int64 // those not tried: the remote was resting, the queue full, or the object gone
}

// Stats returns the directory's statistics. If the cache is closed or its index cannot be read,
// they are the last that it saw.
func (c *Cache) Stats() Stats {
	d := c.local
	var todo catalog.Todo
	var err error
	read := func() (stats catalog.Stats) {
		todo, err = d.catalog.View(func(v *catalog.View) error {
			stats = v.Stats()
			return nil
		})
		return stats
	}
	stats := d.updater.pending.withCounts(read)
	d.followUp(todo)
	if err != nil {
		// The slow way repairs the index if it can, and leaves what it has seen in LastStats.
		d.warn("derived: cannot read the statistics", d.view(func(*catalog.View) error { return nil }))
		stats = d.updater.pending.withCounts(d.catalog.LastStats)
	}
	return Stats(stats)
}

// ResetStats sets the counters to zero, for every process. Objects and Bytes stay.
func (c *Cache) ResetStats() error {
	return wrap("reset statistics", c.dir, c.local.update(func(tx *catalog.Tx) error {
		tx.ResetCounters()
		return nil
	}))
}
