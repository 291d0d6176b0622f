package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/larder/larder/internal/errs"
)

// An Editor writes new values for one key. Nobody sees them until
// [Editor.Commit], and then all at once. End every edit with Commit or
// [Editor.Abort]: until then the key is busy and is not evicted.
//
// An Editor has one user at a time.
type Editor struct {
	cache *Cache
	key   string
	terms

	// Guarded by Cache.mu.
	isUpdate bool  // the key had an entry when the edit began
	removed  bool  // and has been removed since
	room     int64 // MaxBytes when the edit began

	mu     sync.Mutex // Cache.Close may abort the edit at any time
	ended  bool
	fault  error    // the first failure to write, which dooms the edit
	drafts []*draft // by value; nil for one that is kept
}

// The terms of an edit are what sets it apart from a plain Cache.Edit.
type terms struct {
	// oneShot is for an edit that the cache runs to its end at once, with
	// every value. Others of its kind wait for it, and Remove lets it be.
	oneShot bool
	// snapshot, if set, must still show the entry when the edit begins.
	snapshot *Snapshot
	// detached, if set, cancels the commit by returning true.
	detached func() bool
}

// Edit starts an edit of key, which need not exist. It fails at once with
// [ErrBusy] if the key has an editor.
func (c *Cache) Edit(key string) (*Editor, error) {
	if err := c.opts.checkKey(key); err != nil {
		return nil, wrap("edit", key, err)
	}
	e, err := c.edit(key, terms{})
	return e, wrap("edit", key, err)
}

// Set commits all the values of an entry in one call. Concurrent Sets of a key
// take turns; while it has an [Editor], Set fails with [ErrBusy].
func (c *Cache) Set(key string, values ...[]byte) error {
	err := c.opts.checkKey(key)
	if err == nil {
		err = c.set(key, values, nil)
	}
	return wrap("set", key, err)
}

var errTooFewValues = errs.Sentinel(ErrIncomplete.Error(), ErrIncomplete, ErrInvalid)

func (c *Cache) set(key string, values [][]byte, detached func() bool) error {
	if len(values) != c.opts.ValueCount {
		kind := ErrInvalid
		if len(values) < c.opts.ValueCount {
			kind = errTooFewValues
		}
		return errs.Because(kind, "got %d values, and Options.ValueCount is %d", len(values), c.opts.ValueCount)
	}
	e, err := c.edit(key, terms{oneShot: true, detached: detached})
	if err != nil {
		return err
	}
	return e.whileOpen(func() error {
		for i, value := range values {
			e.write(e.restart(i), value)
		}
		return e.commit()
	})
}

func (c *Cache) edit(key string, t terms) (*Editor, error) {
	e := &Editor{cache: c, key: key, terms: t, drafts: make([]*draft, c.opts.ValueCount)}
	c.mu.Lock()
	err := c.enterLocked() // until the edit ends
	failing := c.backlog.failing
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	err = errors.Join(c.claim(), c.limitLitter())
	if err == nil && failing {
		err = c.writeJournal(false) // or each refused edit would add to the backlog
	}
	for registered := false; err == nil && !registered; {
		registered, err = c.register(e)
	}
	if err != nil {
		c.calls.Done()
		return nil, err
	}
	// A one-shot edit's DIRTY goes out with its sum mark, before any rename.
	if !t.oneShot {
		if err := c.writeJournal(false); err != nil {
			_ = e.Abort() // it can only fail the same way
			return nil, err
		}
	}
	return e, nil
}

// register makes e its key's editor, or else clears one obstacle to that.
func (c *Cache) register(e *Editor) (registered bool, err error) {
	lock := c.keyLock(e.key)
	lock.Lock()
	c.mu.Lock()
	other, id := c.edits[e.key], c.index.find(e.key)
	switch {
	case c.closed:
		err = ErrClosed
	case e.snapshot != nil && (id == 0 || c.index.entry(id).commit != e.snapshot.commit):
		err = ErrStale
	case other != nil && other.oneShot && e.oneShot:
		lock.Unlock()
		c.editEnded.Wait()
		c.mu.Unlock()
		return false, nil
	case other != nil:
		err = ErrBusy
	case c.landings[e.key] != nil:
		c.mu.Unlock()
		defer lock.Unlock()
		return false, c.land(e.key) // its drafts are in the way
	default:
		c.edits[e.key] = e
		e.isUpdate, e.room = id != 0, c.maxBytes
		if id != 0 {
			c.index.touch(id)
		}
		c.backlog.lines = appendEdit(c.backlog.lines, e.key)
	}
	c.mu.Unlock()
	lock.Unlock()
	return err == nil, err
}

// Writer returns a writer of value i, which starts empty. It replaces whatever
// this edit has put in the value so far, and earlier writers of it go dead.
//
// The writer is not buffered and never fails, so a download can be teed into
// it. If the disk fails or the entry outgrows the cache, it discards from then
// on, and [Editor.Commit] returns the cause. It also discards once the edit
// has ended.
func (e *Editor) Writer(i int) (w io.Writer, err error) {
	err = e.onValue("write", i, func() error {
		w = e.restart(i)
		return nil
	})
	return w, err
}

// Set writes the whole of value i. If that fails, so will [Editor.Commit].
func (e *Editor) Set(i int, value []byte) error {
	return e.onValue("write", i, func() error {
		e.write(e.restart(i), value)
		return e.fault
	})
}

// Path returns the name of a file, not yet existing, in which another program
// can write value i. It must have finished before [Editor.Commit], which reads
// the file to checksum it. If there is no file then, Commit fails with
// [ErrIncomplete]. Like [Editor.Writer], each call starts the value afresh.
func (e *Editor) Path(i int) (path string, err error) {
	err = e.onValue("write", i, func() error {
		d := e.replaceDraft(i)
		d.external = true
		if e.fault == nil {
			e.fail(e.cache.claim())
		}
		if e.fault == nil {
			e.fail(e.cache.dir.remove(d.path))
		}
		if e.fault == nil {
			path = d.path
		}
		return e.fault
	})
	return path, err
}

// Bytes returns value i as it was last committed, not as this edit has written
// it. For a new entry it fails with [ErrNotFound].
func (e *Editor) Bytes(i int) (data []byte, err error) {
	err = e.onValue("read", i, func() error {
		s, err := e.cache.snapshot(e.key, false)
		if err != nil {
			return err
		}
		defer func() { _ = s.Close() }()
		data, err = s.streams[i].readAll()
		return err
	})
	return data, err
}

// Commit publishes the values that were written, keeps the others, and ends
// the edit. Once it returns nil the entry outlasts the process, however that
// ends. If it returns an error, the entry is as it was before the edit.
//
// The error is [ErrIncomplete] if a new entry lacks a value, [ErrStale] if the
// key was removed during the edit, [ErrTooLarge] if the entry would not fit in
// the cache, or the failure that a writer has kept quiet. An update of an entry
// whose files someone has deleted meanwhile returns nil, and the key then misses.
func (e *Editor) Commit() error { return wrap("commit", e.key, e.whileOpen(e.commit)) }

// Abort ends the edit and leaves the entry as it was. It does nothing if the
// edit has ended, so it can be deferred.
func (e *Editor) Abort() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return nil
	}
	defer e.end()
	return wrap("abort", e.key, e.abort())
}

func (e *Editor) abort() error {
	c := e.cache
	undeleted := e.discardDrafts()
	c.mu.Lock()
	delete(c.landings, e.key)
	c.restateLocked(e.key, c.index.find(e.key))
	e.unregisterLocked()
	c.mu.Unlock()
	return errors.Join(undeleted, c.writeJournal(false))
}

func (e *Editor) unregisterLocked() {
	c := e.cache
	delete(c.edits, e.key)
	c.editEnded.Broadcast()
	c.startLocked(&c.trimming)
}

func (e *Editor) end() {
	e.ended = true
	e.cache.calls.Done()
}

var errEnded = errs.Because(ErrClosed, "the edit was committed or aborted, or its cache closed")

func (e *Editor) whileOpen(call func() error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return errEnded
	}
	return call()
}

func (e *Editor) onValue(op string, i int, call func() error) error {
	err := e.cache.opts.checkIndex(i)
	if err == nil {
		err = e.whileOpen(call)
	}
	return wrap(op, e.key, err)
}

// lostItsEntry reports whether an edit that failed with err was an update of
// an entry whose files someone has deleted.
func (e *Editor) lostItsEntry(err error) bool {
	if !e.isUpdate || e.oneShot || !errors.Is(err, ErrIncomplete) && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	c := e.cache
	c.dropIfMissing(e.key)
	c.mu.Lock()
	defer c.mu.Unlock()
	return !e.removed && c.index.find(e.key) == 0
}
