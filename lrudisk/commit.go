package lrudisk

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/lrudisk/internal/index"
)

// A commit has three steps, all under the key's lock:
//
//  1. A sum mark with the new values goes to the journal.
//  2. The drafts are renamed over the committed files.
//  3. A CLEAN is queued for the journal.
//
// After a crash, Open keeps the old values if there is no mark, and otherwise
// finishes the renames. A failure up to and including the first rename aborts
// the edit. After that the old values are no longer whole, so the commit
// stands, and its remaining drafts serve as values until they can be renamed.

// A pendingCommit is a commit between steps 1 and 3.
type pendingCommit struct {
	values []index.Value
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

// publish takes the three steps, or aborts.
func (e *edit) publish(p *pendingCommit) error {
	c := e.cache
	lock := c.store.locks.of(e.key)
	lock.Lock()
	durable, err := c.table.prepareCommit(e, p)
	if err == nil {
		err = c.writeJournal(durable)
	}
	if err == nil && len(p.drafts) > 0 {
		err = c.store.renameNext(e.key, p)
	}
	if err != nil {
		defer lock.Unlock()
		return errors.Join(err, e.abort())
	}
	farOver := c.table.applyCommit(e.key, p)
	err = c.store.finishCommit(e.key)
	lock.Unlock()

	c.store.warnUnrenamed(err)
	c.journal.TryFlush() // the mark is enough for Open
	if farOver {
		c.evictor.evictBytes(c.opts.cost(p.values))
	}
	return nil
}

// lostItsEntry reports whether an edit that failed with err was an update of
// an entry whose files someone has deleted.
func (e *edit) lostItsEntry(err error) bool {
	if !e.isUpdate || e.oneShot || !errors.Is(err, ErrIncomplete) && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	e.cache.store.dropIfMissing(e.key)
	return e.cache.table.lostEntry(e)
}
