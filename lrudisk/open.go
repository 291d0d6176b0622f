package lrudisk

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// Open opens the cache in dir, and creates dir if need be. It fails with
// [ErrLocked] while another Cache has dir open. Java takes no lock, so let it
// and this package take turns.
//
// Give the cache a directory of its own. It takes over the names journal,
// journal.tmp and journal.bkp, and deletes files that are named like its values,
// KEY.0 or KEY.0.tmp, but belong to no entry. It leaves all others.
//
// Open reads the journal and resolves the edits that a crash cut short. If the
// cache is over its limits, it shrinks in the background.
func Open(dir string, opts Options) (*Cache, error) {
	c, err := open(vfs.OS, dir, opts)
	return c, wrap("open", dir, err)
}

func open(fsys vfs.FS, path string, opts Options) (*Cache, error) {
	opts, err := opts.resolved()
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, errs.Because(ErrInvalid, "the directory's name is empty")
	}
	dir, err := newDirectory(fsys, path, opts.Sync)
	if err != nil {
		return nil, err
	}
	if err := dir.acquire(); err != nil {
		return nil, err
	}
	c := newCache(dir, opts)
	if err := c.load(); err != nil {
		return nil, errors.Join(err, c.releaseFiles())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed, c.litter.suspected = false, true
	c.stats, c.backlog.rebuilt = Stats{}, time.Time{} // what loading did is not counted
	c.startLocked(&c.trimming)
	c.startLocked(&c.sweeping)
	return c, nil
}

// newCache returns a cache that is still closed, so that no chore starts
// before it is loaded.
func newCache(dir *directory, opts Options) *Cache {
	c := &Cache{
		opts:     opts,
		dir:      dir,
		log:      warn.New(opts.Logger),
		closed:   true,
		maxBytes: opts.MaxBytes,
		edits:    make(map[string]*Editor),
		landings: make(map[string]*landing),
	}
	c.loads.Log = c.log
	c.editEnded.L = &c.mu
	c.trimming = chore{dueLocked: c.trimDueLocked, run: c.trim, failure: warnUndeleted}
	c.sweeping = chore{dueLocked: c.sweepDueLocked, run: c.sweep, failure: warnUndeleted}
	c.rebuilding = chore{dueLocked: c.rebuildDueLocked, run: c.rebuild, failure: "cannot rebuild the journal"}
	c.draining = chore{dueLocked: c.drainDueLocked, run: c.drain, failure: warnUnwritten}
	return c
}

func (c *Cache) load() error {
	r, err := c.readJournalOrBackup()
	if err != nil {
		return err
	}
	c.index, c.backlog.records = r.index, r.records
	if r.header == headerOther && r.valueCount > c.opts.ValueCount {
		// The sweep would not know these files for the cache's own.
		err = c.dir.eachValueFile(r.valueCount, func(path, _ string, _ bool) error { return c.dir.remove(path) })
		c.survive(warnUndeleted, err)
	}
	if r.damaged > 0 {
		c.survive("skipped damaged lines of the journal", fmt.Errorf("%w: %d lines", ErrCorrupt, r.damaged))
	}
	if r.unsummed {
		c.backlog.unsummed.fill()
	}
	for id, p := range r.phases {
		if p != settled {
			if err := c.resolve(entryID(id), p, r.before[entryID(id)]); err != nil {
				return err
			}
		}
	}
	switch {
	case r.header != headerOurs:
		return c.rebuild()
	case r.irregular:
		// On a full disk the entries can still be read and evicted, and each
		// edit tries the rebuild again.
		c.survive(c.rebuilding.failure, c.rebuild())
	default:
		if err := c.journal.open(c.dir); err != nil {
			return err
		}
	}
	c.survive(warnUnlanded, c.landAll())
	c.survive(warnUnwritten, c.writeJournal(false))
	return nil
}

// readJournalOrBackup also clears away what a rebuild may have left.
func (c *Cache) readJournalOrBackup() (*replay, error) {
	r, err := c.readJournal(journalName)
	if err != nil {
		return nil, err
	}
	if r.header == headerMissing {
		if r, err = c.readJournal(backupName); err != nil {
			return nil, err
		}
		if r.header != headerMissing {
			if err := c.dir.fs.Rename(c.dir.file(backupName), c.dir.file(journalName)); err != nil {
				return nil, err
			}
		}
	}
	c.survive(warnUndeleted, c.dir.remove(c.dir.file(backupName), c.dir.file(rebuildName)))
	return r, nil
}

func (c *Cache) readJournal(name string) (*replay, error) {
	f, err := vfs.Open(c.dir.fs, c.dir.file(name))
	if errors.Is(err, fs.ErrNotExist) {
		return newReplay(&c.opts), nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	r, err := replayJournal(f, &c.opts)
	if err == nil && r.header == headerMissing {
		c.survive("a journal has no header, and is ignored", &fs.PathError{Op: "read", Path: f.Name(), Err: ErrCorrupt})
	}
	return r, err
}

// resolve ends an edit that the journal leaves open: forward if its commit is
// whole on disk, back if the values before it are, and else by dropping the
// entry. It fails rather than drop an entry whose files it cannot read.
func (c *Cache) resolve(id entryID, p phase, before []value) error {
	key, values := c.index.entry(id).key, slices.Clone(c.index.values(id))
	switch p {
	case updating:
		before = values
	case committing:
		drafts, whole, err := c.locate(key, values, true)
		if whole {
			c.landings[key] = &landing{values, drafts}
		}
		if whole || err != nil {
			return err
		}
		for i, old := range before {
			if !old.summed && values[i].summed {
				before = nil // a length alone cannot tell the old file from the new
				break
			}
		}
	}
	if before != nil {
		_, whole, err := c.locate(key, before, false)
		if whole {
			c.index.setValues(id, before)
			c.restateLocked(key, id)
		}
		if whole || err != nil {
			return err
		}
	}
	c.survive(warnUndeleted, c.deleteFiles(c.forgetLocked(id)))
	return nil
}

// locate reports whether each of values is on disk, and which of them are
// still in their draft files, if that is allowed.
func (c *Cache) locate(key string, values []value, allowDrafts bool) (drafts []int, whole bool, err error) {
	for i, v := range values {
		found := false
		// The draft comes first, because checksums alone may not tell it from
		// the old file: values that end in their own CRC all have the same one.
		if allowDrafts && v.summed {
			found, err = v.storedIn(c.dir.fs, c.dir.draftFile(key, i))
		}
		if found {
			drafts = append(drafts, i)
		} else if err == nil {
			found, err = v.storedIn(c.dir.fs, c.dir.valueFile(key, i))
		}
		if !found {
			return nil, false, err
		}
	}
	return drafts, true, nil
}

// claim makes sure that the journal being appended to is the one that the next
// Open will read. If it or the whole directory has been deleted, as systems do
// to caches, claim starts it again with the entries that still have files.
func (c *Cache) claim() error {
	if current, err := c.journal.isCurrent(c.dir); current || err != nil {
		return err
	}
	c.rebuilding.mu.Lock()
	defer c.rebuilding.mu.Unlock()
	if current, err := c.journal.isCurrent(c.dir); current || err != nil {
		return err
	}
	deleted := c.journal.file.Load() != nil // rather than given up after a fault
	err := c.dir.checkOwned()
	if errors.Is(err, errDirectoryGone) {
		c.survive(warnGone, err)
		deleted, err = true, c.dir.acquire()
	}
	if err != nil {
		return err
	}
	if deleted {
		for key := range c.Keys() {
			c.dropIfMissing(key)
		}
		c.suspectLitter(0)
	}
	return c.rebuild()
}
