package lrudisk

import (
	"errors"
	"time"

	"github.com/larder/larder/internal/vfs"
)

const (
	minRedundant = 2000 // records; Java's threshold
	walkBatch    = 256  // entries copied under one hold of Cache.mu

	// A small, busy cache falls due hundreds of times a second, and a rebuild
	// syncs the disk. So after two in quick succession the background waits
	// for a few megabytes of records. Flush and Close do not.
	quickSuccession = time.Second
	busyRedundant   = 1 << 16
)

func (c *Cache) rebuildDueLocked() bool {
	return c.backlog.records-c.index.len >= max(minRedundant, c.index.len)
}

// rebuild replaces the journal with one that states each entry once. It needs
// c.rebuilding.mu. If it fails, the old journal goes on.
//
// It walks the index from the oldest entry on, in batches. Whatever is used or
// changed meanwhile becomes the newest entry, so the walk meets it again, and
// when the walk has caught up the new journal says all that the old one does.
// Writers wait only for the last stretch and the rename; readers never do.
func (c *Cache) rebuild() error {
	c.mu.Lock()
	c.index.rewind()
	c.backlog.walking = true
	c.mu.Unlock()

	err := c.replaceJournal()

	c.mu.Lock()
	defer c.mu.Unlock()
	c.backlog.walking, c.backlog.removed, c.backlog.rebuildAt = false, nil, 0
	if err != nil {
		c.backlog.rebuildAt = c.backlog.records + max(minRedundant, c.index.len)
		return err
	}
	if time.Since(c.backlog.rebuilt) < quickSuccession {
		c.backlog.rebuildAt = c.backlog.records + busyRedundant
	}
	c.backlog.rebuilt = time.Now()
	c.stats.Rebuilds++
	c.startLocked(&c.sweeping) // as good a moment as any to retry failed deletions
	return nil
}

// A journalCopy is the next journal while it is written.
type journalCopy struct {
	file    vfs.File
	lines   []byte
	records int

	// The backlog at the moment when the copy caught up for good.
	coveredBytes, coveredRecords int
}

func (c *Cache) replaceJournal() error {
	if err := c.dir.checkOwned(); err != nil {
		return err
	}
	path := c.dir.file(rebuildName)
	f, err := c.dir.create(path)
	if err != nil {
		return err
	}
	next := &journalCopy{file: f, lines: appendHeader(nil, &c.opts)}
	err = c.catchUp(next, false)
	if err == nil && next.records > 0 {
		err = f.Sync() // or a power loss could cost every entry
	}
	if err != nil {
		return errors.Join(err, f.Close(), c.dir.remove(path))
	}
	if err := c.switchTo(next); err != nil {
		return errors.Join(err, c.dir.remove(path))
	}
	return nil
}

// switchTo completes and closes next, and makes it the journal.
func (c *Cache) switchTo(next *journalCopy) error {
	c.journal.mu.Lock()
	defer c.unlockJournal()
	err := c.catchUp(next, true)
	if err == nil && (c.opts.Sync || c.backlog.unsummed.used) {
		err = next.file.Sync() // it replaces records that had to be synced
	}
	if err := errors.Join(err, next.file.Close(), c.dir.checkOwned()); err != nil {
		return err
	}
	if err := c.dir.fs.Rename(c.dir.file(rebuildName), c.dir.file(journalName)); err != nil {
		return err
	}
	c.mu.Lock()
	b := &c.backlog
	b.lines, b.failing = b.lines[next.coveredBytes:], false
	b.records += next.records - next.coveredRecords
	c.mu.Unlock()
	_ = c.journal.close() // nothing in it matters any more
	return c.journal.open(c.dir)
}

// catchUp copies the index until the walk reaches the newest entry. The last
// call needs journal.mu, which keeps the backlog from being written meanwhile.
func (c *Cache) catchUp(next *journalCopy, last bool) error {
	// Batches grow slowly, so that the walk outruns any number of readers.
	for round, done := 0, false; !done; round++ {
		c.mu.Lock()
		if done = c.copyBatchLocked(next, walkBatch+round/16); done && last {
			c.copyEditsLocked(next)
			next.coveredBytes, next.coveredRecords = len(c.backlog.lines), c.backlog.records
		}
		c.mu.Unlock()
		if len(next.lines) > 0 {
			if _, err := next.file.Write(next.lines); err != nil {
				return err
			}
		}
		next.lines = next.lines[:0]
	}
	return nil
}

func (c *Cache) copyBatchLocked(next *journalCopy, limit int) (caughtUp bool) {
	for _, key := range c.backlog.removed {
		next.lines = appendRecord(next.lines, removePrefix, key)
		next.records++
	}
	c.backlog.removed = nil
	for range limit {
		id := c.index.advance()
		if id == 0 {
			return true
		}
		next.lines = appendEntry(next.lines, c.index.entry(id).key, c.index.values(id))
		next.records++
	}
	return false
}

func (c *Cache) copyEditsLocked(next *journalCopy) {
	for key := range c.edits {
		if c.landings[key] == nil {
			next.lines = appendEdit(next.lines, key)
		}
	}
	for key, l := range c.landings {
		next.lines = appendSum(appendEdit(next.lines, key), key, l.values)
	}
}
