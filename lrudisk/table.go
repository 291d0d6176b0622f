package lrudisk

import (
	"maps"
	"slices"
	"sync"

	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// A table is what the cache knows in memory: its entries, its open edits and
// its limits. Each method makes one change and queues the journal's record of
// it, under mu. None makes a system call: the caller deals with the files, and has
// the journal written. The changes that an edit makes are in table_edit.go, and
// the use of disk space is in table_space.go.
type table struct {
	opts     *Options
	journal  *journal.Writer
	segments *segment.Store // an entry frees its extent as it goes
	loads    *loads         // a change to a key detaches its load
	wake     wakers

	nextExpiry earliest // no entry expires before it

	mu        sync.Mutex
	index     *index.Index
	maxBytes  int64
	edits     map[string]openEdit
	closing   bool // no more edits may begin
	editEnded sync.Cond
	pending   map[string]*pendingCommit
	counts    Stats // only Commits, Evictions, Expirations and Dropped
	uses      uint8 // counts the hits, and wraps round
}

// wakers start the background tasks. They are called under table.mu.
type wakers struct{ evictor, rebuilder, compactor func() }

func newTable(opts *Options, x *index.Index, w *journal.Writer, segments *segment.Store, l *loads) *table {
	t := &table{
		opts: opts, journal: w, segments: segments, loads: l, index: x, maxBytes: opts.MaxBytes,
		edits: make(map[string]openEdit), pending: make(map[string]*pendingCommit),
	}
	t.editEnded.L = &t.mu
	t.wake = wakers{func() {}, func() {}, func() {}}
	t.nextExpiry.Store(never)
	return t
}

func (t *table) stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.counts
	s.Entries, s.Bytes, s.MaxBytes = t.index.Len(), t.index.Size(), t.maxBytes
	return s
}

// keys returns the keys of the entries that have not expired, oldest first. If all
// is set, it adds those of the expired entries and of the open edits.
func (t *table) keys(all bool) []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	keys := make([]string, 0, t.index.Len())
	for id := range t.index.OldestFirst() {
		if all || !t.opts.isExpired(new(t.index.Contents(id))) {
			keys = append(keys, t.index.Key(id))
		}
	}
	if all {
		keys = slices.AppendSeq(keys, maps.Keys(t.edits))
	}
	return keys
}

func (t *table) setMaxBytes(n int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.maxBytes = n
	t.segments.SetMaxBytes(n)
	t.wakeLocked()
}

// An entry is what the table knows about a key.
type entry struct {
	index.Contents
	version uint64         // which commit since Open made it; 0 if it was loaded
	pending *pendingCommit // nil unless some values are still in their drafts
}

// An outcome is the result of a lookup.
type outcome uint8

const (
	absent outcome = iota
	found
	expired
	hasFiles // look again with the key's lock
)

// lookup calls visit, under mu, if it finds key's entry. The entry's values are
// valid only during that call. An entry that has files is found only by a caller
// that has the key's lock.
func (t *table) lookup(key string, why purpose, keyLocked bool, visit func(entry)) outcome {
	hash := t.index.Hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if !keyLocked {
		t.segments.Prefetch(t.index.PrefetchUse(hash))
	}
	id := index.Lookup(t.index, key, hash)
	if id == 0 {
		return absent
	}
	e := t.entryLocked(id)
	if !keyLocked && e.HasFiles() {
		return hasFiles
	}
	if why != forEdit && t.opts.isExpired(&e.Contents) {
		return expired
	}
	visit(e)
	if why == forGet {
		t.journal.Read(id, key)
		t.index.Use(id)
		t.uses++
		if !t.opts.Pack || t.uses == 0 { // a packed hit adds too few bytes to check each
			t.checkJournalLocked()
		}
	}
	return found
}

func (t *table) checkJournalLocked() {
	if _, now := t.journal.RebuildDue(t.index, t.slackLocked().journal); now {
		t.wake.rebuilder()
	}
}

func (t *table) has(key string) bool { return t.lookup(key, forEdit, true, func(entry) {}) == found }

// peek returns a copy of key's entry, which has no values if there is none. It
// needs the key's lock.
func (t *table) peek(key string) (e entry) {
	t.lookup(key, forEdit, true, func(found entry) { e = found.clone() })
	return e
}

func (t *table) entryLocked(id index.ID) entry {
	e := entry{Contents: t.index.Contents(id), version: t.index.Version(id)}
	if len(t.pending) > 0 {
		e.pending = t.pending[t.index.Key(id)]
	}
	return e
}

func (e entry) clone() entry {
	e.Contents = e.Clone(nil)
	return e
}

// usesFile reports whether a value, draft or sums file belongs to an entry or an edit.
func (t *table) usesFile(name cachedir.Name) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if name.Kind == cachedir.Draft {
		return t.inEditLocked(name.Key) || t.pending[name.Key] != nil
	}
	id := t.index.Find(name.Key)
	if id == 0 {
		return false
	}
	v := t.index.Values(id)[name.Number]
	return !v.Packed() && (name.Kind == cachedir.Value || hasSumsFile(v))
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
			if !t.inEditLocked(t.index.Key(id)) {
				return id
			}
		}
	}
	return 0
}

// An entry goes in one of four ways: the user removes it, it is evicted to make
// room, it expires, or it is dropped because it is damaged. Each method returns the
// entry, or nil. The caller holds the key's lock, and deletes the entry's files.

// remove also makes an open edit or load of the key stale.
func (t *table) remove(key string) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.loads.detach(key)
	if e, open := t.edits[key]; open && !e.oneShot {
		e.removed = true
		t.edits[key] = e
	}
	id := t.index.Find(key)
	if id == 0 && t.opts.Pack && !t.journal.Failing() {
		t.journal.Remove(key) // or damage to the record of its eviction could bring it back
	}
	return t.removeLocked(id, false)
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
	return t.removeLocked(id, true)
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
	return t.removeLocked(id, false)
}

// removeLocked is told whether the entry goes only to make room, so that it would
// not be wrong to serve it again.
func (t *table) removeLocked(id index.ID, evicted bool) *entry {
	if id == 0 {
		return nil
	}
	key := t.index.Key(id)
	e := new(t.entryLocked(id).clone())
	delete(t.pending, key)
	t.noteUnsummedLocked(id)
	if evicted && e.pending == nil {
		t.journal.Evict(id, key)
	} else {
		t.journal.Remove(key)
	}
	t.freeExtentLocked(id, !evicted)
	t.index.Remove(id)
	t.wakeLocked()
	return e
}

// freeExtentLocked frees the entry's packed values, if it has any. If they are
// obsolete, no damage to the journal may bring them back.
func (t *table) freeExtentLocked(id index.ID, obsolete bool) {
	c := t.index.Contents(id)
	t.segments.Free(c.Extent, c.PackedSize())
	if obsolete {
		t.journal.Obsolete(id, c.Extent)
	}
}

// noteUnsummedLocked precedes every change to an entry's values.
func (t *table) noteUnsummedLocked(id index.ID) {
	if !index.AllSummed(t.index.Values(id)) {
		t.journal.NoteUnsummed(t.index.Hash(t.index.Key(id)))
	}
}

// source lends the table to a rebuild of the journal, which reads it under mu. The
// index's cursor is the rebuild's alone.
func (t *table) source() journal.Source {
	edits := func(yield func(string, *index.Contents) bool) {
		for key := range t.edits {
			if t.pending[key] == nil && !yield(key, nil) {
				return
			}
		}
		for key, p := range t.pending {
			if !yield(key, &p.Contents) {
				return
			}
		}
	}
	return journal.Source{Lock: &t.mu, Index: t.index, Edits: edits}
}
