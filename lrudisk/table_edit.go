package lrudisk

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/index"
)

// The obstacles to an edit that its caller can clear, and then try again.
var (
	errOtherSet      = errors.New("another Set of the key is under way")
	errCommitPending = errors.New("the key's last commit has drafts left to rename")
	errExpired       = errors.New("the key's entry has expired")
)

// An openEdit is what the table knows about an edit.
type openEdit struct {
	oneShot bool
	removed bool // the key has been removed since the edit began
	edit    aborter
}

type aborter interface{ abortIfOpen() error }

// beginEdit makes e key's edit, and reports whether the key has an entry. It needs
// the key's lock.
func (t *table) beginEdit(key string, opts editOptions, e aborter) (isUpdate bool, maxBytes int64, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	other, busy := t.edits[key]
	id := t.index.Find(key)
	switch {
	case t.closing:
		err = ErrClosed
	case opts.ifVersion != nil && (id == 0 || t.index.Version(id) != *opts.ifVersion):
		err = ErrStale
	case other.oneShot && opts.oneShot:
		err = errOtherSet
	case busy:
		err = ErrBusy
	case t.pending[key] != nil:
		err = errCommitPending
	case id != 0 && t.opts.isExpired(new(t.index.Contents(id))):
		err = errExpired
	default:
		t.edits[key] = openEdit{oneShot: opts.oneShot, edit: e}
		if id != 0 {
			t.index.Use(id)
		}
		t.journal.Edit(key, t.index.Version(id))
	}
	return id != 0, t.maxBytes, err
}

func (t *table) inEditLocked(key string) bool {
	_, open := t.edits[key]
	return open
}

// awaitSet returns when key has no one-shot edit.
func (t *table) awaitSet(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.edits[key].oneShot {
		t.editEnded.Wait()
	}
}

// refuseEdits lets no more edits begin, and returns the open ones.
func (t *table) refuseEdits() []openEdit {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closing = true
	return slices.Collect(maps.Values(t.edits))
}

// abortEdit ends key's edit, and leaves its entry as it was but for its use. It
// reports whether the key was removed during the edit.
func (t *table) abortEdit(key string) (removed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.pending[key]; p != nil {
		t.journal.Drop(p.Version)
		delete(t.pending, key)
	}
	if id := t.index.Find(key); id != 0 {
		c := t.index.Contents(id)
		t.index.Use(id)
		t.journal.Abort(t.index, id)
		t.expiries.noteLocked(id, t.opts.expiry(&c)) // a search during the edit has passed it over
	} else {
		t.journal.Remove(key, 0)
	}
	removed = t.edits[key].removed
	t.endEditLocked(key)
	return removed
}

func (t *table) endEditLocked(key string) backlog {
	delete(t.edits, key)
	t.editEnded.Broadcast()
	return t.wakeLocked()
}

// A commitRequest is what an edit asks of its commit, beyond its drafts.
type commitRequest struct {
	kept     []int  // the values that it has not written
	expires  *int64 // nil unless it sets the expiry
	detached func() bool
}

// checkCommitLocked returns key's entry, or 0, if a commit is still allowed.
func (t *table) checkCommitLocked(key string, req commitRequest) (index.ID, error) {
	if t.edits[key].removed || req.detached != nil && req.detached() {
		return 0, ErrStale
	}
	id := t.index.Find(key)
	if id == 0 && len(req.kept) > 0 {
		return 0, errs.Because(ErrIncomplete, "value %d of a new entry was not written", req.kept[0])
	}
	return id, nil
}

// completeCommit gives c what the edit keeps, its times and its version, if the commit
// is allowed.
func (t *table) completeCommit(key string, c *index.Contents, req commitRequest) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	id, err := t.checkCommitLocked(key, req)
	if err != nil {
		return err
	}
	for _, i := range req.kept {
		c.Values[i], c.Expires = t.index.Values(id)[i], t.index.Contents(id).Expires
	}
	if req.expires != nil {
		c.Expires = *req.expires
	}
	c.Committed, c.Version = time.Now().UnixNano(), t.nextVersion()
	return checkFits(t.index.Cost(c.Values), t.maxBytes)
}

// prepareCommit queues the commit record, if the commit is still allowed. It reports
// whether that record must reach the disk before the renames.
func (t *table) prepareCommit(key string, p *pendingCommit, req commitRequest) (durable bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id, err := t.checkCommitLocked(key, req)
	if err != nil {
		return false, err
	}
	t.noteUnsummedLocked(id)
	t.pending[key] = p
	t.journal.Commit(key, p.Contents)
	return t.opts.Sync || !t.opts.Pack && t.journal.MustSync(t.index.Hash(key)), nil
}

// applyCommit gives key the contents of its pending commit, and ends its edit. It
// returns the values that were replaced, if some may have files to delete.
func (t *table) applyCommit(key string, p *pendingCommit) (replaced []index.Value, behind backlog) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hash := t.index.Hash(key)
	id := index.Lookup(t.index, key, hash)
	if id != 0 && (t.opts.Pack || slices.ContainsFunc(t.index.Values(id), hasSumsFile)) {
		replaced = slices.Clone(t.index.Values(id))
	}
	t.putLocked(id, key, hash, &p.Contents)
	return replaced, t.endEditLocked(key)
}

// tryPut commits contents that have no files in one step, if nothing is in the
// way and the journal takes its record at once.
func (t *table) tryPut(key string, c *index.Contents, detached func() bool) (behind backlog, ok bool) {
	hash := t.index.Hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	id := index.Lookup(t.index, key, hash)
	if t.inEditLocked(key) || t.pending[key] != nil || t.index.Cost(c.Values) > t.maxBytes ||
		id != 0 && new(t.index.Contents(id)).HasFiles() || detached != nil && detached() {
		return behind, false
	}
	if !t.journal.TryPut(c.Version) {
		return behind, false
	}
	t.putLocked(id, key, hash, c)
	if !t.expiries.mayRemain(c.Committed) {
		t.evictPackedLocked(t.index.Cost(c.Values))
	}
	return t.wakeLocked(), true
}

// evictPackedLocked evicts up to so many bytes of victims that have no files. That takes
// less time than to wake the evictor.
func (t *table) evictPackedLocked(bytes int64) {
	for id := t.victimLocked(); id != 0 && bytes >= 0; id = t.victimLocked() {
		e := t.entryLocked(id)
		if e.HasFiles() || e.pending != nil {
			return
		}
		bytes -= max(t.index.Cost(e.Values), 1)
		t.counts.Evictions++
		t.deleteLocked(id)
	}
}

// putLocked gives c to the entry, or to a new one if id is 0.
func (t *table) putLocked(id index.ID, key string, hash uint32, c *index.Contents) {
	if id == 0 {
		id = index.Add(t.index, key, hash)
	} else {
		t.discardLocked(key, new(t.index.Contents(id)))
		t.index.Use(id)
	}
	t.index.SetContents(id, *c)
	t.counts.Commits++
	t.expiries.noteLocked(id, t.opts.expiry(c))
	t.loads.detach(key)
}

// discardLocked ends a commit that has lost its entry to another.
func (t *table) discardLocked(key string, c *index.Contents) {
	t.journal.Drop(c.Version)
	t.segments.Free(key, c)
}

// discard is discardLocked for Open. It ignores nil.
func (t *table) discard(key string, c *index.Contents) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c != nil {
		t.discardLocked(key, c)
	}
}

// endCommit follows the last rename of key's pending commit.
func (t *table) endCommit(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	delete(t.pending, key)
	t.index.Use(id)
	t.journal.Clean(key, t.index.Contents(id))
	t.wakeLocked()
}

func (t *table) pendingKeys() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Sorted(maps.Keys(t.pending))
}

// rollForward resumes a commit that Open has found unfinished.
func (t *table) rollForward(key string, p *pendingCommit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pending[key] = p
}

// rollBack aborts an edit that Open has found unfinished.
func (t *table) rollBack(key string, old *index.Contents) {
	t.mu.Lock()
	t.index.SetContents(t.index.Find(key), *old)
	t.mu.Unlock()
	t.abortEdit(key)
}
