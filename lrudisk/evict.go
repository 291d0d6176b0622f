package lrudisk

// slackDivisor sets how far the cache may run over a limit, as a fraction of
// it, before writers must evict too.
const slackDivisor = 16

func (c *Cache) overLocked() bool {
	return c.index.size > c.maxBytes || c.opts.MaxEntries > 0 && c.index.len > c.opts.MaxEntries
}

func (c *Cache) farOverLocked() bool {
	return c.index.size-c.maxBytes > c.maxBytes/slackDivisor ||
		c.opts.MaxEntries > 0 && c.index.len-c.opts.MaxEntries > c.opts.MaxEntries/slackDivisor
}

// victimLocked returns the entry to evict, or "" if there is none or no need.
// An entry in an edit is in use, and the edit may be keeping some of its
// values, so it is passed over until the edit ends.
func (c *Cache) victimLocked() string {
	if c.overLocked() {
		for key := range c.index.oldestFirst() {
			if c.edits[key] == nil {
				return key
			}
		}
	}
	return ""
}

func (c *Cache) trimDueLocked() bool { return c.victimLocked() != "" }

// evict removes the next victim, and reports false if there is none.
func (c *Cache) evict() (freed int64, evicted bool) {
	for !evicted {
		c.mu.Lock()
		key := c.victimLocked()
		c.mu.Unlock()
		if key == "" {
			break
		}
		var err error
		freed, err = c.removeIf(key, func(entryID) bool {
			// It may have been used or removed before its lock was free.
			if evicted = c.victimLocked() == key; evicted {
				c.stats.Evictions++
			}
			return evicted
		})
		c.survive(warnUndeleted, err)
	}
	return freed, evicted
}

// trim cannot fail: a file that will not go is left to the sweep.
func (c *Cache) trim() error {
	for more := true; more; {
		_, more = c.evict()
	}
	return nil
}

// repay makes a writer that has outrun the background evict as much as it has
// added, and no more: it should not wait for a whole oversized cache to shrink.
func (c *Cache) repay(added int64) {
	for {
		freed, more := c.evict()
		if added -= freed; added <= 0 || !more {
			return
		}
	}
}
