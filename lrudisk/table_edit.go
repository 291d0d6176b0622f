package lrudisk

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/index"
)

// slackDivisor sets how far the cache may run over a limit, as a fraction of
// it, before writers must evict too.
const slackDivisor = 16

// The obstacles to an edit that its caller can clear, and then try again.
var (
	errOtherSet      = errors.New("another Set of the key is under way")
	errCommitPending = errors.New("the key's last commit has drafts left to rename")
)

// beginEdit makes e its key's edit. It needs the key's lock.
func (t *table) beginEdit(e *edit) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	other, id := t.edits[e.key], t.index.Find(e.key)
	switch {
	case e.cache.gate.isClosed(): // Close may have looked for edits to abort already
		return ErrClosed
	case e.ifVersion != nil && (id == 0 || t.index.Version(id) != *e.ifVersion):
		return ErrStale
	case other != nil && other.oneShot && e.oneShot:
		return errOtherSet
	case other != nil:
		return ErrBusy
	case t.pending[e.key] != nil:
		return errCommitPending
	}
	t.edits[e.key] = e
	e.isUpdate, e.maxBytes = id != 0, t.maxBytes
	if id != 0 {
		t.index.Use(id)
	}
	t.journal.Edit(e.key)
	return nil
}

// awaitSet returns when key has no one-shot edit.
func (t *table) awaitSet(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.edits[key] != nil && t.edits[key].oneShot {
		t.editEnded.Wait()
	}
}

func (t *table) openEdits() []*edit {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.edits))
}

// abortEdit ends key's edit, and leaves its entry as it was but for its use.
func (t *table) abortEdit(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.pending, key)
	var values []index.Value
	if id := t.index.Find(key); id != 0 {
		t.index.Use(id)
		values = t.index.Values(id)
	}
	t.journal.Abort(key, values)
	t.endEditLocked(key)
}

func (t *table) endEditLocked(key string) {
	delete(t.edits, key)
	t.editEnded.Broadcast()
	t.wakeLocked()
}

// prepareCommit completes p with the values that e keeps and queues the commit
// point, if the commit is allowed. It reports whether that record must reach
// the disk before the renames.
func (t *table) prepareCommit(e *edit, p *pendingCommit) (durable bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.removed || e.detached != nil && e.detached() {
		return false, ErrStale
	}
	id := t.index.Find(e.key)
	for i, d := range e.drafts {
		switch {
		case d != nil:
		case id != 0:
			p.values[i] = t.index.Values(id)[i]
		default:
			return false, errs.Because(ErrIncomplete, "value %d of a new entry was not written", i)
		}
	}
	if err := checkFits(t.index.Cost(p.values), t.maxBytes); err != nil {
		return false, err
	}
	if id != 0 {
		t.noteUnsummedLocked(id)
	}
	t.pending[e.key] = p
	t.journal.Commit(e.key, p.values)
	return t.opts.Sync || t.journal.MustSync(t.index.Hash(e.key)), nil
}

// applyCommit gives key the values of its pending commit, and ends its edit.
// It reports whether the cache is now so far over a limit that the writer must
// help to evict.
func (t *table) applyCommit(key string, p *pendingCommit) (farOver bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hash := t.index.Hash(key)
	id := index.Lookup(t.index, key, hash)
	if id == 0 {
		id = t.index.Add(strings.Clone(key), hash) // the caller's may be part of something large
	}
	t.index.SetValues(id, p.values)
	t.index.Use(id)
	t.counts.Commits++
	t.index.SetVersion(id, uint64(t.counts.Commits))
	t.loads.Detach(key)
	t.endEditLocked(key)
	maxEntries := t.opts.MaxEntries
	return t.index.Size()-t.maxBytes > t.maxBytes/slackDivisor ||
		maxEntries > 0 && t.index.Len()-maxEntries > maxEntries/slackDivisor
}

// endCommit follows the last rename of key's pending commit.
func (t *table) endCommit(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	delete(t.pending, key)
	t.index.Use(id)
	t.journal.Clean(key, t.index.Values(id))
	t.checkJournalLocked()
}

func (t *table) pendingKeys() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Sorted(maps.Keys(t.pending))
}

// lostEntry reports whether e's key has no entry although nobody removed it.
func (t *table) lostEntry(e *edit) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !e.removed && t.index.Find(e.key) == 0
}

// rollForward resumes a commit that Open has found unfinished.
func (t *table) rollForward(key string, p *pendingCommit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pending[key] = p
}

// rollBack aborts an edit that Open has found unfinished.
func (t *table) rollBack(key string, old []index.Value) {
	t.mu.Lock()
	t.index.SetValues(t.index.Find(key), old)
	t.mu.Unlock()
	t.abortEdit(key)
}
