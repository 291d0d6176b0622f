package store

import (
	"errors"

	"github.com/larder/larder/internal/store/memtable"
)

// Each yields the entries in key order, as they are when it begins, less any
// that damage takes. The slices are valid until yield returns. It reports false,
// having yielded nothing, if the Cache is closed.
func (c *Cache) Each(yield func(key, value []byte) bool) bool {
	c.catchUp()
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
	c.stack.mu.Lock()
	if c.stack.closed.Load() {
		c.stack.mu.Unlock()
		return ErrClosed
	}
	m := newMerger(retain(c.views.current.Load().layers))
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
