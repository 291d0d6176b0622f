package lrudisk

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/larder/larder/internal/errs"
)

// A commit has three steps, all under the key's lock:
//
//  1. A sum mark with the new values goes to the journal.
//  2. The drafts are renamed over the committed files.
//  3. A CLEAN goes to the journal.
//
// After a crash, Open keeps the old values if there is no mark, and otherwise
// finishes the renames. A failure up to and including the first rename aborts
// the edit. After that the old values are no longer whole, so the commit
// stands, and its remaining drafts serve as values until they can be renamed.

const warnUnlanded = "cannot put a committed value in its place"

// A landing is a commit between steps 1 and 3.
type landing struct {
	values []value
	drafts []int // the values not yet renamed; guarded by the key's lock
}

// committedFile returns where a value is, given its key's landing, if any.
func (c *Cache) committedFile(key string, i int, l *landing) string {
	if l != nil && slices.Contains(l.drafts, i) {
		return c.dir.draftFile(key, i)
	}
	return c.dir.valueFile(key, i)
}

func (e *Editor) commit() error {
	c := e.cache
	defer e.end()
	err := e.fault
	if err == nil && !e.oneShot {
		err = c.claim()
	}
	var written []int
	if err == nil {
		written, err = e.seal()
	}
	if err == nil {
		err = e.publish(written)
	} else {
		err = errors.Join(err, e.abort())
	}
	if err != nil && e.lostItsEntry(err) {
		return nil // as if the files had been deleted just after the commit
	}
	return err
}

// publish takes the three steps, or aborts.
func (e *Editor) publish(written []int) error {
	c := e.cache
	lock := c.keyLock(e.key)
	lock.Lock()
	l := &landing{values: make([]value, len(e.drafts)), drafts: written}
	durable, err := e.mark(l)
	if err == nil {
		err = c.writeJournal(durable)
	}
	if err == nil && len(written) > 0 {
		err = c.renameNext(e.key, l)
	}
	if err != nil {
		defer lock.Unlock()
		return errors.Join(err, e.abort())
	}

	c.mu.Lock()
	hash := c.index.hash(e.key)
	id := lookup(c.index, e.key, hash)
	if id == 0 {
		id = c.index.add(strings.Clone(e.key), hash) // the caller's may be part of something large
	}
	c.index.setValues(id, l.values)
	c.index.touch(id)
	c.stats.Commits++
	c.index.entry(id).commit = uint64(c.stats.Commits)
	c.loads.Detach(e.key)
	e.unregisterLocked()
	mustRepay := c.farOverLocked()
	c.mu.Unlock()

	unlanded := c.land(e.key)
	lock.Unlock()
	c.survive(warnUnlanded, unlanded)
	c.survive(warnUnwritten, c.writeJournal(false)) // the mark is enough for Open
	if mustRepay {
		c.repay(c.index.cost(l.values))
	}
	return nil
}

// mark fills in l's values and queues the sum mark, if the commit is allowed.
// It reports whether the mark must reach the disk before the renames.
func (e *Editor) mark(l *landing) (durable bool, err error) {
	c := e.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.removed || e.detached != nil && e.detached() {
		return false, ErrStale
	}
	id := c.index.find(e.key)
	for i, d := range e.drafts {
		switch {
		case d != nil:
			l.values[i] = d.value
		case id != 0:
			l.values[i] = c.index.values(id)[i]
		default:
			return false, errs.Because(ErrIncomplete, "value %d of a new entry was not written", i)
		}
	}
	if err := checkFits(c.index.cost(l.values), c.maxBytes); err != nil {
		return false, err
	}
	if id != 0 {
		c.noteUnsummedLocked(id)
	}
	c.landings[e.key] = l
	c.backlog.lines = appendSum(c.backlog.lines, e.key, l.values)
	return c.opts.Sync || c.backlog.unsummed.has(c.index.hash(e.key)), nil
}

func (c *Cache) renameNext(key string, l *landing) error {
	i := l.drafts[0]
	err := c.dir.fs.Rename(c.dir.draftFile(key, i), c.dir.valueFile(key, i))
	if err == nil {
		l.drafts = l.drafts[1:]
	}
	return err
}

// land finishes key's landing, if it has one, and queues the CLEAN. It needs
// the key's lock.
func (c *Cache) land(key string) (err error) {
	c.mu.Lock()
	l := c.landings[key]
	c.mu.Unlock()
	if l == nil {
		return nil
	}
	for err == nil && len(l.drafts) > 0 {
		err = c.renameNext(key, l)
	}
	if err == nil && c.opts.Sync {
		err = c.dir.sync() // CLEAN must not reach the disk before the renames
	}

	var lost fileSet
	c.mu.Lock()
	switch id := c.index.find(key); {
	case err == nil:
		delete(c.landings, key)
		c.index.touch(id)
		c.backlog.lines = appendClean(c.backlog.lines, key, l.values)
		c.countLocked()
	case errors.Is(err, fs.ErrNotExist):
		lost, err = c.forgetLocked(id), nil
		c.stats.Dropped++
	}
	c.mu.Unlock()
	return errors.Join(err, c.deleteFiles(lost))
}

// landAll retries the landings that have failed.
func (c *Cache) landAll() error {
	c.mu.Lock()
	keys := slices.Sorted(maps.Keys(c.landings))
	c.mu.Unlock()
	var err error
	for _, key := range keys {
		if err := c.dir.checkOwned(); err != nil {
			return err
		}
		lock := c.keyLock(key)
		lock.Lock()
		err = errors.Join(err, c.land(key))
		lock.Unlock()
	}
	return err
}
