package lrudisk

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A commit has three steps, all under the key's lock:
//
//  1. The commit record, which has the new values, goes to the journal. In the
//     text format it is a sum mark.
//  2. The drafts are renamed over the committed files.
//  3. A record that ends the commit is queued.
//
// After a crash, Open keeps the old values without the commit record, and otherwise
// finishes the renames. A failure up to and including the first rename aborts
// the edit. After that the old values are no longer whole, so the commit
// stands, and its remaining drafts serve as values until they can be renamed.
//
// Packed values are in their segment before step 1, and have nothing to rename.

// A pendingCommit is a commit between steps 1 and 3.
type pendingCommit struct {
	index.Contents
	drafts []int // the values not yet renamed; guarded by the key's lock
}

func (e *edit) commit() error {
	defer e.end()
	err := e.fault
	if err == nil && !e.oneShot {
		err = e.cache.rebuilder.ensureJournal()
	}
	if err == nil {
		err = e.closeDrafts(&e.result)
	}
	if err == nil {
		err = e.publish(&e.result)
	} else {
		err = errors.Join(err, e.abort())
	}
	if err != nil && e.lostItsEntry(err) {
		return nil // as if the files had been deleted just after the commit
	}
	return err
}

// closeDrafts describes the drafts in p, which then lacks only the values that are
// kept, and packs those that are in memory.
func (e *edit) closeDrafts(p *pendingCommit) error {
	c := e.cache
	p.Values = make([]index.Value, len(e.drafts))
	for i, d := range e.drafts {
		if d == nil {
			continue
		}
		if err := d.finish(); err != nil {
			return incompleteIfMissing(i, err)
		}
		if d.place == inMemory {
			p.Values[i] = index.Packed(int32(d.digest.Size), d.digest.Sum)
		} else {
			p.Values[i] = d.digest.Value()
			p.drafts = append(p.drafts, i)
		}
	}
	if c.opts.Pack {
		if err := e.pack(p); err != nil {
			return err
		}
	}
	if c.opts.Sync && (len(p.drafts) > 0 || !c.opts.Pack) {
		return c.dir.Sync()
	}
	return nil
}

// pack appends the entry's small values to a segment. That includes those that the
// edit keeps, since an entry has one extent.
func (e *edit) pack(p *pendingCommit) error {
	c := e.cache
	var old *Snapshot
	if slices.Contains(e.drafts, nil) {
		var err error
		old, err = newSnapshot(c, e.key, forEdit)
		if errors.Is(err, ErrNotFound) {
			return nil // prepareCommit says why that is wrong
		}
		if err != nil {
			return err
		}
		defer func() { _ = old.Close() }()
	}
	var values [][]byte
	var size int64
	for i, d := range e.drafts {
		switch {
		case d != nil && d.place == inMemory:
			values, size = append(values, d.buffer), size+d.digest.Size
		case d == nil && old.entry.Values[i].Packed():
			data, err := old.readAll(i)
			if err != nil {
				return err
			}
			values, size = append(values, data), size+int64(len(data))
		}
	}
	if values == nil {
		return nil
	}
	var err error
	p.Extent, err = c.store.segments.Append(values...)
	e.packedSize = max(size, 1)
	return err
}

// publish takes the three steps, or aborts.
func (e *edit) publish(p *pendingCommit) error {
	c := e.cache
	lock := c.store.locks.of(e.key)
	req := commitRequest{expires: e.expires, detached: e.detached}
	for i, d := range e.drafts {
		if d == nil {
			req.kept = append(req.kept, i)
		}
	}
	lock.Lock()
	durable, err := c.table.prepareCommit(e.key, p, req) // step 1
	if err == nil {
		err = c.writeJournal(durable)
	}
	if err == nil && len(p.drafts) > 0 {
		err = c.store.renameNext(e.key, p) // step 2 starts; if this one fails, the old values are still whole
	}
	if err != nil {
		defer lock.Unlock()
		return errors.Join(err, e.abort())
	}
	replaced, behind := c.table.applyCommit(e.key, p)
	unrenamed := c.store.finishCommit(e.key) // the rest of step 2, and step 3
	undeleted := c.store.deleteReplaced(e.key, replaced, p.Values)
	for i, d := range e.drafts {
		if d != nil && hasSumsFile(p.Values[i]) {
			_ = c.store.writeSums(e.key, i, p.Values[i], d.digest.List()) // it is only a hint
		}
	}
	lock.Unlock()

	c.store.warnUnrenamed(unrenamed)
	c.dir.WarnUndeleted(undeleted)
	c.journal.TryFlush() // the commit record is enough for Open
	c.catchUp(behind, c.opts.cost(p.Values))
	return nil
}

// lostItsEntry reports whether an edit that failed with err was an update of
// an entry whose files someone has deleted.
func (e *edit) lostItsEntry(err error) bool {
	if !e.isUpdate || e.oneShot || !errors.Is(err, ErrIncomplete) && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	e.cache.store.dropIfMissing(e.key)
	return !e.removed && !e.cache.table.has(e.key)
}
