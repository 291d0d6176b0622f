package store

import (
	"time"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// An overlay holds the writes of a Cache that are not on disk.
type overlay struct {
	layer *layer // nil while writes go to disk; if it has a lost range, it begins with a Clear

	// stalledFor is how long a write has waited for another process to release the
	// "lock" file. It is 0 if the disk has failed, and otherwise later writes try
	// again by themselves.
	stalledFor time.Duration
	retried    time.Time
}

// everything is the range that a Clear takes.
var everything = []table.Range{{}}

// startOverlayLocked sends all further writes to memory.
func (c *Cache) startOverlayLocked() {
	if c.overlay.layer == nil {
		c.overlay.layer = newMemoryLayer()
		c.layersChangedLocked()
	}
}

func (c *Cache) writeOverlayLocked(w *write, batch, dst []byte) (old []byte, had bool) {
	c.catchUpLocked()
	old, had, err := w.lookup(c.views.current.Load().layers, dst)
	if c.allowsLocked(w, old, had) {
		c.overlay.layer.mem.Apply(batch)
	}
	c.stack.dropDamagedLocked(err)
	return old, had
}

// retryStalledLocked drains a stalled overlay if the lock has become free. It waits
// only if no write has been as patient yet, and may release stack.mu meanwhile.
func (c *Cache) retryStalledLocked(patience time.Duration) {
	const interval = 10 * time.Millisecond
	o := &c.overlay
	switch { // the fault has been reported
	case o.stalledFor == 0:
	case o.stalledFor < patience:
		o.stalledFor = patience
		_ = c.drainOverlayLocked(patience)
	case time.Since(o.retried) >= interval:
		o.retried = time.Now()
		_ = c.drainOverlayLocked(0)
	}
}

// drainOverlay tries the disk again with the writes that went to memory.
func (c *Cache) drainOverlay(patience time.Duration) error {
	if c.readOnly {
		return nil
	}
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.drainOverlayLocked(patience)
}

func (c *Cache) drainOverlayLocked(patience time.Duration) error {
	// Writers go on adding to the overlay whenever stack.mu is released.
	var mem *memtable.Table
	for done, rebuilds, repairs := 0, 0, 0; c.overlay.layer != nil; {
		l := c.overlay.layer
		if l.lost != nil {
			if err := c.drainClearLocked(l, patience); err != nil {
				return err
			}
			continue
		}
		if l.mem != mem || l.mem.Rebuilds() != rebuilds {
			mem, rebuilds, done = l.mem, l.mem.Rebuilds(), 0
		}
		rest := mem.Batch()[done:]
		if len(rest) == 0 {
			c.overlay = overlay{}
			c.layersChangedLocked()
			break
		}
		_, size := memtable.Parse(rest)
		err := c.prepareLocked()
		if err == nil {
			err = c.appendLocked(rest[:size])
		}
		if err == nil {
			done += size
			continue
		}
		if err := c.recoverLocked(err, size, patience, &repairs); err != nil {
			return err
		}
	}
	return nil
}

// drainClearLocked carries out on disk the Clear that the overlay l begins with.
func (c *Cache) drainClearLocked(l *layer, patience time.Duration) error {
	return c.stack.unlocked(func() error {
		return c.editPatiently(patience, func() error {
			if c.overlay.layer != l {
				return nil // another goroutine has done it
			}
			for counter := range deletionCounters {
				c.follower.signals.announceDeletion(counter)
			}
			err := c.editor.clearLocked()
			if err == nil && c.overlay.layer == l {
				c.overlay.layer = &layer{mem: l.mem}
				c.layersChangedLocked()
			}
			return err
		})
	})
}

// Clear removes all entries, for every process. If the disk fails, or the Cache is
// read-only, they are gone for this one alone.
func (c *Cache) Clear() error {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	if c.stack.closed.Load() {
		return ErrClosed
	}
	c.overlay.layer = newMemoryLayer()
	c.overlay.layer.lost = everything
	c.layersChangedLocked()
	if c.readOnly {
		return nil
	}
	return c.drainOverlayLocked(writePatience)
}
