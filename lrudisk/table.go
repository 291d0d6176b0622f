package lrudisk

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// A table is what the cache knows in memory: its entries, its open edits and
// its limits. Each method makes one change and queues the journal's record of
// it, under mu. None makes a system call: the caller deals with the files, and has
// the journal written. The files table_*.go have its parts in edits, expiry,
// compaction and the use of disk space.
type table struct {
	opts     *Options
	journal  *journal.Writer
	segments *segment.Store // a commit frees its bytes there as it goes
	loads    *loads         // a change to a key detaches its load
	wake     wakers

	expiries    expiries
	lastVersion atomic.Uint64

	mu        *sync.Mutex // the journal's queue shares it
	index     *index.Index
	maxBytes  int64
	edits     map[string]openEdit
	closing   bool // no more edits may begin, and no more hits
	editEnded sync.Cond
	pending   map[string]*pendingCommit
	counts    Stats // only Commits, Evictions, Expirations, Dropped, and the Hits that opened no file
}

// wakers start the background tasks. They are called under table.mu.
type wakers struct{ evictor, rebuilder, compactor func() }

func newTable(opts *Options, mu *sync.Mutex, x *index.Index, w *journal.Writer, segments *segment.Store, l *loads) *table {
	t := &table{
		opts: opts, journal: w, segments: segments, loads: l, mu: mu, index: x, maxBytes: opts.MaxBytes,
		edits: make(map[string]openEdit), pending: make(map[string]*pendingCommit),
	}
	t.editEnded.L = mu
	t.wake = wakers{func() {}, func() {}, func() {}}
	t.expiries.next.Store(never)
	return t
}

// start follows the loading of the index, whose commits have no version above lastVersion.
func (t *table) start(lastVersion uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastVersion.Store(lastVersion)
	if t.opts.TTL > 0 || t.index.HasExpiries() {
		t.expiries.suspectAllLocked(t.index.End())
	}
}

func (t *table) nextVersion() uint64 { return t.lastVersion.Add(1) }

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
	pending *pendingCommit // nil unless some values are still in their drafts
}

// An outcome is the result of a lookup.
type outcome uint8

const (
	absent outcome = iota
	found
	expired
	hasFiles // look again with the key's lock
	closing
)

// lookup gives s its key's entry, and returns the entry's pending commit too. An entry
// that has files is found only by a caller that has the key's lock, and that counts the
// hit once it has opened them.
func (t *table) lookup(s *Snapshot, why purpose, keyLocked bool) (outcome, *pendingCommit) {
	hash := t.index.Hash(s.key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closing {
		return closing, nil
	}
	if !keyLocked {
		t.segments.Prefetch(t.index.Guess(hash))
	}
	id := index.Lookup(t.index, s.key, hash)
	if id == 0 {
		return absent, nil
	}
	t.index.Load(id, &s.commit)
	if !keyLocked && s.commit.HasFiles() {
		return hasFiles, nil
	}
	if why != forEdit && t.opts.isExpired(&s.commit) {
		return expired, nil
	}
	s.hold()
	var pending *pendingCommit
	if len(t.pending) > 0 {
		pending = t.pending[s.key]
	}
	if why == forGet {
		// A commit that is about to replace this one must stay the key's last in the journal.
		// Its end is a use, however it ends.
		if pending == nil || pending.Version == s.commit.Version {
			t.journal.Read(s.key, s.commit.Version, pending != nil)
		}
		t.index.Use(id)
		if !keyLocked {
			t.counts.Hits++
		}
		if keyLocked || t.counts.Hits%256 == 0 { // a packed hit adds too few bytes to check each
			t.wakeLocked()
		}
	}
	return found, pending
}

// peek returns a copy of key's entry, which has no values if there is none. Its
// pending commit may be used only under the key's lock.
func (t *table) peek(key string) entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.index.Find(key)
	if id == 0 {
		return entry{}
	}
	return t.entryLocked(id).clone()
}

// pendingCommit returns nil unless key has one.
func (t *table) pendingCommit(key string) *pendingCommit {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.pending[key]
}

func (t *table) entryLocked(id index.ID) entry {
	e := entry{Contents: t.index.Contents(id)}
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
			if len(t.edits) == 0 || !t.inEditLocked(t.index.Key(id)) {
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
	return t.removeLocked(t.index.Find(key))
}

// evict does nothing if key has stopped being the victim, or if an entry that had expired
// by now could go in its place.
func (t *table) evict(key string, now int64) *entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	id := t.victimLocked()
	if t.index.Key(id) != key || t.expiries.mayRemain(now) {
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

// trim removes what has expired or is over the limits, and leaves its files to the sweeper.
func (t *table) trim() {
	for _, key := range t.expiredKeys(time.Now().UnixNano()) {
		t.expire(key)
	}
	for key := t.victim(); key != ""; key = t.victim() {
		t.evict(key, 0)
	}
}

func (t *table) removeLocked(id index.ID) *entry {
	if id == 0 {
		return nil
	}
	e := new(t.entryLocked(id).clone())
	t.deleteLocked(id)
	t.wakeLocked()
	return e
}

func (t *table) deleteLocked(id index.ID) {
	key, c := t.index.Key(id), t.index.Contents(id)
	delete(t.pending, key)
	t.noteUnsummedLocked(id)
	t.journal.Remove(key, c.Version)
	t.segments.Free(key, &c)
	t.index.Remove(id)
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
	return journal.Source{Index: t.index, Edits: edits}
}
