package lrudisk

import (
	"maps"
	"slices"
	"sync"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// A table is what the cache knows in memory: its entries, its open edits and
// its limits. Each method makes one change and queues the journal's record of
// it, under mu. None does I/O: the caller deals with the files, and has the
// journal written. The changes that an edit makes are in table_edit.go.
type table struct {
	opts    *Options
	journal *journal.Writer
	loads   *flight.Group[string, []byte] // a change to a key detaches its load

	// These wake the background. They are called under mu.
	onOverLimit, onJournalLong func()

	mu        sync.Mutex
	index     *index.Index
	maxBytes  int64
	edits     map[string]*edit
	editEnded sync.Cond
	pending   map[string]*pendingCommit
	counts    Stats // only Commits, Evictions and Dropped
}

func newTable(opts *Options, x *index.Index, w *journal.Writer, loads *flight.Group[string, []byte]) *table {
	t := &table{
		opts: opts, journal: w, loads: loads, index: x, maxBytes: opts.MaxBytes,
		edits: make(map[string]*edit), pending: make(map[string]*pendingCommit),
	}
	t.editEnded.L = &t.mu
	return t
}

func (t *table) stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.counts
	s.Entries, s.Bytes, s.MaxBytes = t.index.Len(), t.index.Size(), t.maxBytes
	return s
}

// keys returns the keys of the entries, oldest first, and then those of the
// open edits if withEdits is set.
func (t *table) keys(withEdits bool) []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	keys := make([]string, 0, t.index.Len())
	for id := range t.index.OldestFirst() {
		keys = append(keys, t.index.Key(id))
	}
	if withEdits {
		keys = slices.AppendSeq(keys, maps.Keys(t.edits))
	}
	return keys
}

func (t *table) setMaxBytes(n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.maxBytes = n
	t.wakeLocked()
}

// wakeLocked follows a change that may have made work for the background.
func (t *table) wakeLocked() {
	if t.victimLocked() != 0 {
		t.onOverLimit()
	}
	t.checkJournalLocked()
}

func (t *table) checkJournalLocked() {
	if _, now := t.journal.RebuildDue(t.index); now {
		t.onJournalLong()
	}
}

// An entry is what the table knows about a key.
type entry struct {
	version uint64 // which commit since Open made it; 0 if it was loaded
	values  []index.Value
	pending *pendingCommit // nil unless some values are still in their drafts
}

// clone returns e with its values copied into buffer, or else into a new slice.
func (e entry) clone(buffer []index.Value) entry {
	e.values = append(buffer[:0], e.values...)
	return e
}

// lookup calls visit with key's entry, if it has one, under mu. The entry's
// values are valid only during that call. If use is set, it becomes the newest.
func (t *table) lookup(key string, use bool, visit func(entry)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	if id == 0 {
		return
	}
	if use {
		t.index.Use(id)
		t.journal.Read(key)
		t.checkJournalLocked()
	}
	visit(t.entryLocked(id))
}

// peek returns a copy of key's entry, which has no values if there is none.
func (t *table) peek(key string) (found entry) {
	t.lookup(key, false, func(e entry) { found = e.clone(nil) })
	return found
}

func (t *table) entryLocked(id index.ID) entry {
	return entry{t.index.Version(id), t.index.Values(id), t.pending[t.index.Key(id)]}
}

// usesFile reports whether key's value files or, if draft is set, its drafts
// belong to an entry or an edit.
func (t *table) usesFile(key string, draft bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if draft {
		return t.edits[key] != nil || t.pending[key] != nil
	}
	return t.index.Find(key) != 0
}

// victim returns the key to evict, or "" if there is none or no need.
func (t *table) victim() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.index.Key(t.victimLocked())
}

// victimLocked passes over entries in an edit, which may be keeping some of
// their values.
func (t *table) victimLocked() index.ID {
	if t.index.Size() > t.maxBytes || t.opts.MaxEntries > 0 && t.index.Len() > t.opts.MaxEntries {
		for id := range t.index.OldestFirst() {
			if t.edits[t.index.Key(id)] == nil {
				return id
			}
		}
	}
	return 0
}

// The next three methods remove key's entry and return it, or else return nil.
// The caller holds the key's lock, and deletes the entry's files.

// remove also makes an open edit or load of the key stale.
func (t *table) remove(key string) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.loads.Detach(key)
	if e := t.edits[key]; e != nil && !e.oneShot {
		e.removed = true
	}
	return t.removeLocked(t.index.Find(key))
}

// evict does nothing if key has stopped being the victim.
func (t *table) evict(key string) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.victimLocked()
	if t.index.Key(id) != key {
		return nil
	}
	t.counts.Evictions++
	return t.removeLocked(id)
}

// drop does nothing if a later commit has replaced this version.
func (t *table) drop(key string, version uint64) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	if id == 0 || t.index.Version(id) != version {
		return nil
	}
	t.counts.Dropped++
	return t.removeLocked(id)
}

func (t *table) removeLocked(id index.ID) *entry {
	if id == 0 {
		return nil
	}
	key := t.index.Key(id)
	e := new(t.entryLocked(id).clone(nil))
	delete(t.pending, key)
	t.noteUnsummedLocked(id)
	t.index.Remove(id)
	t.journal.Remove(key)
	t.checkJournalLocked()
	return e
}

// noteUnsummedLocked precedes every change to an entry's values.
func (t *table) noteUnsummedLocked(id index.ID) {
	if !index.AllSummed(t.index.Values(id)) {
		t.journal.NoteUnsummed(t.index.Hash(t.index.Key(id)))
	}
}

func (t *table) rebuildDue() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	due, _ := t.journal.RebuildDue(t.index)
	return due
}

// source lends the table to a rebuild of the journal.
func (t *table) source() journal.Source {
	edits := func(yield func(string, []index.Value) bool) {
		for key := range t.edits {
			if t.pending[key] == nil && !yield(key, nil) {
				return
			}
		}
		for key, p := range t.pending {
			if !yield(key, p.values) {
				return
			}
		}
	}
	return journal.Source{Lock: &t.mu, Index: t.index, Edits: edits}
}
