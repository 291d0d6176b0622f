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
// In a packed cache a segment has the commit's description and its small values before
// step 1, and the commit record only names them.

// A pendingCommit is a commit between steps 1 and 3.
type pendingCommit struct {
	index.Contents
	drafts []int // the values not yet renamed; guarded by the key's lock
}

func (e *edit) commit() error {
	defer e.end()
	req := commitRequest{expires: e.expires, detached: e.detached}
	for i, d := range e.drafts {
		if d == nil {
			req.kept = append(req.kept, i)
		}
	}
	err := e.complete(&e.result, req)
	if err == nil {
		err = e.publish(&e.result, req)
	} else {
		err = errors.Join(err, e.abort())
	}
	if err != nil && e.lostItsEntry(err) {
		return nil // as if the files had been deleted just after the commit
	}
	e.cache.compactor.makeRoom(err) // for the next one
	return err
}

// complete does all that precedes step 1.
func (e *edit) complete(p *pendingCommit, req commitRequest) error {
	c := e.cache
	err := e.fault
	if err == nil && !e.oneShot {
		err = c.rebuilder.ensureJournal()
	}
	if err == nil {
		err = e.closeDrafts(p)
	}
	if err == nil {
		err = c.table.completeCommit(e.key, &p.Contents, req)
	}
	if err == nil && c.opts.Pack {
		err = e.pack(p)
	}
	return err
}

// closeDrafts describes the drafts in p, which then lacks the values that are kept.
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
	if c.opts.Sync && (len(p.drafts) > 0 || !c.opts.Pack) {
		return c.dir.Sync()
	}
	return nil
}

// pack appends the commit to a segment. That includes the small values that the edit
// keeps, since an entry has one extent.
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
	for i, d := range e.drafts {
		switch {
		case !p.Values[i].Packed():
		case d != nil:
			values = append(values, d.buffer)
		default:
			data, err := old.readAll(i)
			if err != nil {
				return err
			}
			values = append(values, data)
		}
	}
	c.store.segments.SealIfDeleted()
	return c.compactor.withRoom(func() error { return c.store.segments.Append(e.key, &p.Contents, values) })
}

// publish takes the three steps, or aborts.
func (e *edit) publish(p *pendingCommit, req commitRequest) error {
	c := e.cache
	lock := c.store.locks.of(e.key)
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
	// The commit record is enough for Open. But a replaced packed commit stays in its segment,
	// and without its drop Open would go back to it once this one has been evicted.
	c.journal.Warn(c.writeJournal(c.opts.Sync && c.opts.Pack && replaced != nil))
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
	return !e.removed && e.cache.table.peek(e.key).Values == nil
}
