package lrudisk

import (
	"io"
	"runtime"
	"sync"
	"time"

	"github.com/larder/larder/internal/errs"
)

// An Editor writes new values for one key. Nobody sees them until
// [Editor.Commit], and then all at once. End every edit with Commit or
// [Editor.Abort]: until then the key is busy and is not evicted. An edit that is
// forgotten is aborted, with a warning, when the garbage collector finds its Editor
// unreachable.
//
// An Editor has one user at a time. The one that [Cache.GetOrFill] hands out does not
// make its key busy, and its writers lose nothing when the disk fails or the entry
// outgrows the cache.
type Editor struct {
	// Nothing in the cache refers to the Editor, only to its target.
	cache  *Cache
	key    string
	target target
}

// A target is what an Editor writes to: an edit, or a fill's spoolSet. All methods but the
// first two run inside whileOpen.
type target interface {
	whileOpen(call func() error) error
	abortIfOpen() error

	writer(i int) io.Writer
	setValue(i int, value []byte) error
	externalPath(i int) (string, error)
	setExpires(nanos int64)
	commit() error
}

// An editState is the part of a target that says whether it takes more writes.
type editState struct {
	mu    sync.Mutex // also guards the fields of the target that follow this one
	ended bool
	fault error // the first failure to write, after which there can be no commit
}

var errEnded = errs.Because(ErrClosed, "the edit was committed or aborted, or its cache closed")

// whileOpen runs call under s.mu, unless the edit has ended.
func (s *editState) whileOpen(call func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return errEnded
	}
	return call()
}

// Edit starts an edit of key, which need not exist. It fails at once with
// [ErrBusy] if the key has an editor.
func (c *Cache) Edit(key string) (*Editor, error) {
	if err := c.opts.checkKey(key); err != nil {
		return nil, wrap("edit", key, err)
	}
	return newEditor(c, key, editOptions{})
}

func newEditor(c *Cache, key string, opts editOptions) (*Editor, error) {
	e, err := startEdit(c, key, opts)
	if err != nil {
		return nil, wrap("edit", key, err)
	}
	editor := &Editor{c, key, e}
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.ended {
		// The cleanups of a process share few goroutines, and this one does I/O.
		e.cleanup = runtime.AddCleanup(editor, func(e *edit) { go e.abandon() }, e)
	}
	return editor, nil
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

// Writer returns a writer of value i, which starts empty. It replaces whatever
// this edit has put in the value so far, and earlier writers of it go dead.
//
// The writer is not buffered and never fails, so a download can be teed into
// it. If the disk fails or the entry outgrows the cache, it discards from then
// on, and [Editor.Commit] returns the cause. It also discards once the edit
// has ended.
func (e *Editor) Writer(i int) (w io.Writer, err error) {
	err = e.onValue("write", i, func() error {
		w = e.target.writer(i)
		return nil
	})
	return w, err
}

// Set writes the whole of value i. If that fails, so will [Editor.Commit].
func (e *Editor) Set(i int, value []byte) error {
	return e.onValue("write", i, func() error { return e.target.setValue(i, value) })
}

// SetExpires makes the entry expire at t, in place of [Options.TTL]. If t has
// passed, the key misses after the commit. The zero time leaves it to the TTL.
//
// A time after the year 2262 is taken for that year.
//
// Without this call, an update that keeps some of the entry's values keeps its time of
// expiry too. A commit that writes them all leaves the entry to the TTL.
func (e *Editor) SetExpires(t time.Time) {
	_ = e.whileOpen(func() error { // after the end, it is too late to matter
		e.target.setExpires(nanosOf(t))
		return nil
	})
}

// Path returns the name of a file, not yet existing, in which another program
// can write value i. It must have finished before [Editor.Commit], which reads
// the file to checksum it. If there is no file then, Commit fails with
// [ErrIncomplete]. Like [Editor.Writer], each call starts the value afresh.
func (e *Editor) Path(i int) (path string, err error) {
	err = e.onValue("write", i, func() error {
		path, err = e.target.externalPath(i)
		return err
	})
	return path, err
}

// Bytes returns value i as it was last committed, not as this edit has written
// it. For a new entry it fails with [ErrNotFound].
func (e *Editor) Bytes(i int) (data []byte, err error) {
	err = e.onValue("read", i, func() error {
		s, err := newSnapshot(e.cache, e.key, forEdit)
		if err != nil {
			return err
		}
		defer func() { _ = s.Close() }()
		data, err = s.readAll(i)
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
func (e *Editor) Commit() error { return wrap("commit", e.key, e.whileOpen(e.target.commit)) }

// Abort ends the edit and leaves the entry as it was. It does nothing if the
// edit has ended, so it can be deferred.
func (e *Editor) Abort() error {
	defer runtime.KeepAlive(e)
	return wrap("abort", e.key, e.target.abortIfOpen())
}

func (e *Editor) whileOpen(call func() error) error {
	defer runtime.KeepAlive(e) // or the edit could be aborted as forgotten first
	return e.target.whileOpen(call)
}

func (e *Editor) onValue(op string, i int, call func() error) error {
	err := e.cache.opts.checkIndex(i)
	if err == nil {
		err = e.whileOpen(call)
	}
	return wrap(op, e.key, err)
}
