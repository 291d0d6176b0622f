package store

import (
	"errors"

	"github.com/larder/larder/internal/store/memtable"
)

// Get appends key's value to dst. It sees every write that has returned in any
// process, and takes no lock unless there is one that it has yet to replay.
func (c *Cache) Get(key, dst []byte) (value []byte, ok bool) {
	value, ok, compact, err := c.views.lookup(key, dst, true)
	if compact {
		c.compactForReaders()
	}
	if err != nil {
		return c.getAgain(key, dst, err)
	}
	return value, ok
}

// compactForReaders starts merging all layers. Nothing depends on that, so only
// damage is reported.
func (c *Cache) compactForReaders() {
	c.compactor.inBackground(func() error {
		_ = c.compactor.compact(compactAll)
		return nil
	})
}

// getAgain deals with the error of a lookup, and repeats that.
func (c *Cache) getAgain(key, dst []byte, err error) (value []byte, ok bool) {
	defer c.stack.faults.report()
	for try := 0; err != nil && try < maxRepairs; try++ {
		if isSharedFault(err) {
			c.stack.mu.Lock()
			c.detachLocked()
			c.stack.mu.Unlock()
		} else if !errors.Is(err, errBehind) {
			c.discard(err)
		}
		if c.catchUp() != nil {
			return c.getFromOverlay(key, dst)
		}
		value, ok, _, err = c.views.lookup(key, dst, false)
	}
	return value, ok
}

// getFromOverlay is all that can be trusted while other processes' writes cannot
// be read.
func (c *Cache) getFromOverlay(key, dst []byte) (value []byte, ok bool) {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	q := query{key: key, memHash: memtable.Hash(key)}
	value, ok, _ = q.lookup(c.overlay.layers(), dst) // nothing there is mapped
	return value, ok
}

// catchUp makes the view hold every write that has returned.
func (c *Cache) catchUp() error {
	if v := c.views.current.Load(); v != nil && v.polled != nil && v.polled.pollDue() {
		c.follower.poll()
	}
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.catchUpLocked()
}

// catchUpLocked does not poll. After a failure the view stays as it is.
func (c *Cache) catchUpLocked() error {
	v := c.views.current.Load()
	if v == nil || !v.signaled() {
		return nil
	}
	err := c.follower.followLocked(false)
	if err != nil {
		c.stack.faults.add(err)
	}
	return err
}

// Each yields the entries in key order, as they are when it begins, less any
// that damage takes. The slices are valid until yield returns. It reports false,
// having yielded nothing, if the Cache is closed.
func (c *Cache) Each(yield func(key, value []byte) bool) bool {
	defer c.stack.faults.report()
	var from []byte
	for range maxRepairs {
		err := c.scan(&from, yield)
		if err == nil || errors.Is(err, ErrClosed) {
			return err == nil || from != nil
		}
		c.discard(err)
		c.stack.faults.report()
	}
	return true
}

// scan yields from *from on, and keeps that at the key to resume with.
func (c *Cache) scan(from *[]byte, yield func(key, value []byte) bool) error {
	behind := c.catchUp() != nil
	c.stack.mu.Lock()
	if c.stack.closed.Load() {
		c.stack.mu.Unlock()
		return ErrClosed
	}
	layers := c.overlay.layers()
	if !behind {
		layers = c.withFillsLocked(c.views.current.Load().layers)
	}
	m := newMerger(retain(layers))
	m.snapshot()
	c.stack.mu.Unlock()
	defer release(m.layers)
	if err := m.seek(*from); err != nil {
		return err
	}
	for o := new(memtable.Op); ; {
		more, err := m.copyNext(o)
		if !more {
			return err
		}
		*from = append(append((*from)[:0], o.Key...), 0)
		if !o.Tombstone && !yield(o.Key, o.Value) {
			return nil
		}
	}
}
