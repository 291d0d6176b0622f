package lrudisk

import (
	"errors"
	"runtime"
)

// An edit is a change to one key, made through an [Editor] or by a Set. It is
// inside the cache's gate from start to end.
type edit struct {
	cache *Cache
	key   string
	editOptions

	editState                 // Cache.Close may abort the edit at any time
	cleanup   runtime.Cleanup // of the Editor, if there is one
	isUpdate  bool            // the key had an entry when the edit began
	removed   bool            // the key was removed before the edit was aborted
	expires   *int64          // nil unless SetExpires has been called
	drafts    []*draft        // by value; nil for one that is kept
	maxBytes  int64           // the cache's limit, as last seen
	result    pendingCommit   // shared with the table from step 1 of the commit on
}

// editOptions set an edit apart from a plain Cache.Edit.
type editOptions struct {
	// oneShot is for an edit that the cache runs to its end at once, with every
	// value. Other one-shot edits wait for it, and Remove does not make it stale.
	oneShot bool
	// ifVersion, if set, is the version that the entry must have at the start.
	ifVersion *uint64
	// detached, if set, cancels the commit by returning true.
	detached func() bool
}

func startEdit(c *Cache, key string, opts editOptions) (*edit, error) {
	if err := c.gate.enter(); err != nil {
		return nil, err
	}
	e := &edit{cache: c, key: key, editOptions: opts, drafts: make([]*draft, c.opts.ValueCount)}
	err := c.compactor.withRoom(func() error {
		if err := c.checkWritable(); err != nil || !c.journal.Failing() {
			return err
		}
		return c.journal.Flush() // or each refused edit would add to the queue
	})
	if err == nil {
		err = e.register()
	}
	if err != nil {
		c.gate.leave()
		return nil, err
	}
	// A one-shot edit's DIRTY goes out with its sum mark, before any rename.
	if !e.oneShot {
		if err := c.compactor.withRoom(c.journal.Flush); err != nil {
			_ = e.abortIfOpen() // it can only fail the same way
			return nil, err
		}
	}
	return e, nil
}

// register makes e its key's edit, once the obstacles that can go have gone.
func (e *edit) register() error {
	c := e.cache
	e.mu.Lock() // Close can find the edit as soon as the table has it
	defer e.mu.Unlock()
	lock := c.store.locks.of(e.key)
	lock.Lock()
	defer lock.Unlock()
	for {
		var err error
		e.isUpdate, e.maxBytes, err = c.table.beginEdit(e.key, e.editOptions, e)
		switch {
		case errors.Is(err, errOtherSet):
			lock.Unlock()
			c.table.awaitSet(e.key)
			lock.Lock()
		case errors.Is(err, errCommitPending):
			if err := c.store.finishCommit(e.key); err != nil {
				return err
			}
		case errors.Is(err, errExpired):
			lock.Unlock()
			c.store.expire(e.key)
			lock.Lock()
		default:
			return err
		}
	}
}

func (e *edit) setExpires(nanos int64) { e.expires = &nanos }

// abandon aborts an edit whose Editor has been lost.
func (e *edit) abandon() {
	err := e.whileOpen(func() error {
		defer e.end()
		return errors.Join(errors.New("neither Commit nor Abort was called"), e.abort())
	})
	if !errors.Is(err, errEnded) {
		e.cache.dir.Warn("aborted an edit that was never ended", wrap("edit", e.key, err))
	}
}

func (e *edit) abortIfOpen() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return nil
	}
	defer e.end()
	return e.abort()
}

func (e *edit) abort() error {
	undeleted := e.discardDrafts()
	e.cache.store.segments.Free(e.key, &e.result.Contents)
	e.removed = e.cache.table.abortEdit(e.key)
	return errors.Join(undeleted, e.cache.journal.Flush())
}

func (e *edit) end() {
	e.ended = true
	e.cleanup.Stop()
	e.cache.gate.leave()
}
