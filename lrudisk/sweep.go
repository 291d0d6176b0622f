package lrudisk

import "errors"

// A litter is what is known of files that belong to no entry or edit.
type litter struct {
	suspected bool
	size      int64 // of those that could not be deleted
}

func (c *Cache) suspectLitter(size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.litter.suspected = true
	c.litter.size += size
}

func (c *Cache) sweepDueLocked() bool { return c.litter.suspected }

// sweep deletes the litter, while the cache is in use.
func (c *Cache) sweep() error {
	c.mu.Lock()
	known := c.litter
	c.litter = litter{}
	c.mu.Unlock()
	err := c.dir.eachValueFile(c.opts.ValueCount, c.deleteIfOrphan)
	if err == nil || errors.Is(c.dir.checkOwned(), errDirectoryGone) {
		return nil
	}
	c.suspectLitter(known.size)
	return err
}

func (c *Cache) deleteIfOrphan(path, key string, draft bool) error {
	lock := c.keyLock(key)
	lock.RLock() // no edit starts, and no commit gives the file an entry
	defer lock.RUnlock()
	c.mu.Lock()
	inUse := c.index.find(key) != 0
	if draft {
		inUse = c.edits[key] != nil || c.landings[key] != nil
	}
	c.mu.Unlock()
	if inUse {
		return nil
	}
	return c.dir.remove(path)
}

// limitLitter refuses new edits when failed deletions have left a second
// cacheful on the disk, and still fail.
func (c *Cache) limitLitter() error {
	c.mu.Lock()
	tooMuch := c.litter.size > c.maxBytes
	c.mu.Unlock()
	if !tooMuch {
		return nil
	}
	return c.finish(&c.sweeping)
}
