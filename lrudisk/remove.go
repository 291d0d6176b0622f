package lrudisk

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
)

const (
	warnUndeleted = "cannot delete a file"
	warnGone      = "the directory was deleted while the cache was open"
)

// Remove deletes the entry and its files. An absent key is no error. If the
// key is being edited, that edit's Commit fails with [ErrStale].
//
// If Remove fails to delete a file, the entry is gone all the same.
func (c *Cache) Remove(key string) error {
	err := c.opts.checkKey(key)
	if err == nil {
		err = c.whileOpen(func() error { return c.removeKeys(key) })
	}
	return wrap("remove", key, err)
}

// RemoveAll does what [Cache.Remove] does for every entry and every open edit.
func (c *Cache) RemoveAll() error {
	return wrap("remove all in", c.dir.path, c.whileOpen(func() error {
		c.loads.DetachAll()
		c.mu.Lock()
		keys := slices.AppendSeq(c.keysLocked(), maps.Keys(c.edits))
		c.mu.Unlock()
		return c.removeKeys(keys...)
	}))
}

func (c *Cache) removeKeys(keys ...string) (first error) {
	for _, key := range keys {
		_, err := c.removeIf(key, func(entryID) bool {
			c.loads.Detach(key)
			if e := c.edits[key]; e != nil && !e.oneShot {
				e.removed = true
			}
			return true
		})
		if first == nil {
			first = err
		}
	}
	if c.opts.Sync {
		return errors.Join(first, c.claim(), c.writeJournal(true))
	}
	return first
}

// removeIf removes key's entry, if it has one and chooseLocked agrees, and
// returns the size freed. The journal learns first: a crash then leaves files
// to sweep, rather than an entry that counts toward the size but has no files.
func (c *Cache) removeIf(key string, chooseLocked func(entryID) bool) (freed int64, err error) {
	lock := c.keyLock(key)
	lock.Lock()
	c.mu.Lock()
	id := c.index.find(key)
	if !chooseLocked(id) || id == 0 {
		c.mu.Unlock()
		lock.Unlock()
		return 0, nil
	}
	files := c.forgetLocked(id)
	c.mu.Unlock()
	unwritten := c.writeJournal(false) // on a full disk, deleting is the cure
	err = c.deleteFiles(files)
	lock.Unlock()
	c.survive(warnUnwritten, unwritten)
	return files.size, err
}

// A fileSet is files that nothing refers to any more.
type fileSet struct {
	paths []string
	size  int64
}

// forgetLocked takes an entry out of the index and the journal, and returns
// its files. It needs the key's lock.
func (c *Cache) forgetLocked(id entryID) fileSet {
	key := c.index.entry(id).key
	files := fileSet{size: c.index.cost(c.index.values(id))}
	for i := range c.opts.ValueCount {
		files.paths = append(files.paths, c.dir.valueFile(key, i))
	}
	if l := c.landings[key]; l != nil {
		for _, i := range l.drafts {
			files.paths = append(files.paths, c.dir.draftFile(key, i))
		}
		delete(c.landings, key)
	}
	c.noteUnsummedLocked(id)
	c.index.remove(id)
	if c.backlog.walking {
		c.backlog.removed = append(c.backlog.removed, key)
	}
	c.restateLocked(key, 0)
	return files
}

// noteUnsummedLocked precedes every change to an entry's values.
func (c *Cache) noteUnsummedLocked(id entryID) {
	if !allSummed(c.index.values(id)) {
		c.backlog.unsummed.add(c.index.hash(c.index.entry(id).key))
	}
}

// deleteFiles leaves to the sweep whatever it cannot delete.
func (c *Cache) deleteFiles(files fileSet) error {
	err := c.dir.remove(files.paths...)
	if errors.Is(err, errDirectoryGone) {
		return nil // and the files with it
	}
	if err != nil {
		c.suspectLitter(files.size)
	}
	return err
}

// drop removes an entry that cause shows to be missing a file or damaged,
// unless a later commit has replaced it.
func (c *Cache) drop(key string, commit uint64, cause error) {
	dropped := false
	_, err := c.removeIf(key, func(id entryID) bool {
		if dropped = id != 0 && c.index.entry(id).commit == commit; dropped {
			c.stats.Dropped++
		}
		return dropped
	})
	switch {
	case !dropped:
	case errors.Is(cause, ErrCorrupt):
		c.survive("dropped a damaged entry", wrap("read", key, cause))
	default:
		c.survive("dropped an entry whose file is missing", cause)
	}
	c.survive(warnUndeleted, err)
}

// dropIfMissing drops key's entry if one of its files is known to be missing.
func (c *Cache) dropIfMissing(key string) {
	lock := c.keyLock(key)
	lock.RLock()
	c.mu.Lock()
	id := c.index.find(key)
	commit, l := c.index.entry(id).commit, c.landings[key]
	c.mu.Unlock()
	var err error
	for i := 0; id != 0 && i < c.opts.ValueCount && err == nil; i++ {
		_, err = c.dir.fs.Stat(c.committedFile(key, i, l))
	}
	lock.RUnlock()
	if errors.Is(err, fs.ErrNotExist) {
		c.drop(key, commit, err)
	}
}
