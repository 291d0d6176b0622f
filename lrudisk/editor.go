package lrudisk

import "io"

// An Editor writes new values for one key. Nobody sees them until
// [Editor.Commit], and then all at once. End every edit with Commit or
// [Editor.Abort]: until then the key is busy and is not evicted.
//
// An Editor has one user at a time.
type Editor struct{ edit *edit }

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
	return &Editor{e}, nil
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
		w = e.edit.restart(i)
		return nil
	})
	return w, err
}

// Set writes the whole of value i. If that fails, so will [Editor.Commit].
func (e *Editor) Set(i int, value []byte) error {
	return e.onValue("write", i, func() error {
		e.edit.write(e.edit.restart(i), value)
		return e.edit.fault
	})
}

// Path returns the name of a file, not yet existing, in which another program
// can write value i. It must have finished before [Editor.Commit], which reads
// the file to checksum it. If there is no file then, Commit fails with
// [ErrIncomplete]. Like [Editor.Writer], each call starts the value afresh.
func (e *Editor) Path(i int) (path string, err error) {
	err = e.onValue("write", i, func() error {
		path, err = e.edit.externalDraft(i)
		return err
	})
	return path, err
}

// Bytes returns value i as it was last committed, not as this edit has written
// it. For a new entry it fails with [ErrNotFound].
func (e *Editor) Bytes(i int) (data []byte, err error) {
	err = e.onValue("read", i, func() error {
		s, err := newSnapshot(e.edit.cache, e.edit.key, false)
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
func (e *Editor) Commit() error { return wrap("commit", e.edit.key, e.edit.whileOpen(e.edit.commit)) }

// Abort ends the edit and leaves the entry as it was. It does nothing if the
// edit has ended, so it can be deferred.
func (e *Editor) Abort() error { return wrap("abort", e.edit.key, e.edit.abortIfOpen()) }

func (e *Editor) onValue(op string, i int, call func() error) error {
	err := e.edit.cache.opts.checkIndex(i)
	if err == nil {
		err = e.edit.whileOpen(call)
	}
	return wrap(op, e.edit.key, err)
}
