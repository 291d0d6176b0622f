package lrudisk

import (
	"errors"
	"sync"

	"github.com/larder/larder/internal/errs"
)

// An edit is a change to one key, made through an [Editor] or by a Set. It is
// inside the cache's gate from start to end.
type edit struct {
	cache *Cache
	key   string
	editOptions

	isUpdate bool // the key had an entry when the edit began; never changes afterwards
	removed  bool // the key has been removed since; guarded by table.mu

	mu       sync.Mutex // Cache.Close may abort the edit at any time
	ended    bool
	fault    error         // the first failure to write, after which the edit cannot commit
	drafts   []*draft      // by value; nil for one that is kept
	maxBytes int64         // the cache's limit, as last seen
	result   pendingCommit // shared with the table from step 1 of the commit on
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

var errTooFewValues = errs.Sentinel(ErrIncomplete.Error(), ErrIncomplete, ErrInvalid)

// set commits values in a one-shot edit.
func (c *Cache) set(key string, values [][]byte, detached func() bool) error {
	if len(values) != c.opts.ValueCount {
		kind := ErrInvalid
		if len(values) < c.opts.ValueCount {
			kind = errTooFewValues
		}
		return errs.Because(kind, "got %d values, and Options.ValueCount is %d", len(values), c.opts.ValueCount)
	}
	e, err := startEdit(c, key, editOptions{oneShot: true, detached: detached})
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

func startEdit(c *Cache, key string, opts editOptions) (*edit, error) {
	if err := c.gate.enter(); err != nil {
		return nil, err
	}
	e := &edit{cache: c, key: key, editOptions: opts, drafts: make([]*draft, c.opts.ValueCount)}
	err := errors.Join(c.rebuilder.ensureJournal(), c.sweeper.checkBacklog())
	if err == nil && c.journal.Failing() {
		err = c.journal.Flush() // or each refused edit would add to the queue
	}
	if err == nil {
		err = e.register()
	}
	if err != nil {
		c.gate.leave()
		return nil, err
	}
	// A one-shot edit's DIRTY goes out with its sum mark, before any rename.
	if !e.oneShot {
		if err := c.journal.Flush(); err != nil {
			_ = e.abortIfOpen() // it can only fail the same way
			return nil, err
		}
	}
	return e, nil
}

// register makes e its key's edit, once the obstacles that can go have gone.
func (e *edit) register() error {
	c := e.cache
	lock := c.store.locks.of(e.key)
	lock.Lock()
	defer lock.Unlock()
	for {
		err := c.table.beginEdit(e)
		switch {
		case errors.Is(err, errOtherSet):
			lock.Unlock()
			c.table.awaitSet(e.key)
			lock.Lock()
		case errors.Is(err, errCommitPending):
			if err := c.store.finishCommit(e.key); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

var errEnded = errs.Because(ErrClosed, "the edit was committed or aborted, or its cache closed")

// whileOpen runs call under e.mu, unless the edit has ended.
func (e *edit) whileOpen(call func() error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ended {
		return errEnded
	}
	return call()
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
	e.cache.table.abortEdit(e.key)
	return errors.Join(undeleted, e.cache.journal.Flush())
}

func (e *edit) end() {
	e.ended = true
	e.cache.gate.leave()
}
