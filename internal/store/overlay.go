package store

import (
	"bytes"
	"time"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// An overlay holds the writes of a Cache that are not on disk.
type overlay struct {
	layer *layer // nil while writes go to disk; if it has a lost range, it begins with a Clear

	// beneath has, for each key that was written while the disk could be read, the
	// digest of its value there. If that changes, another process wrote it later.
	beneath map[string]uint64

	// stalled is set if the disk works, but another process was keeping the "lock"
	// file. Later writes then try again by themselves.
	stalled bool
	retried time.Time
}

// layers returns the overlay as a stack of its own.
func (o *overlay) layers() []*layer {
	if o.layer == nil {
		return nil
	}
	return []*layer{o.layer}
}

// everything is the range that a Clear takes.
var everything = []table.Range{{}}

// startOverlayLocked sends all further writes to memory.
func (c *Cache) startOverlayLocked() {
	if c.overlay.layer == nil {
		c.overlay.layer, c.overlay.beneath = newMemoryLayer(), map[string]uint64{}
		c.layersChangedLocked()
	}
}

func (c *Cache) writeOverlayLocked(w *write, dst []byte) (old []byte, had bool) {
	current := c.catchUpLocked() == nil && c.stack.epoch != 0
	old, had, err := w.lookup(c.views.current.Load().layers, dst)
	if !c.allowsLocked(w, old, had) {
		return old, had
	}
	o := &c.overlay
	o.layer.mem.Apply(c.encodeLocked(w))
	delete(o.beneath, string(w.key))
	if current && !c.readOnly && o.layer.lost == nil {
		if digest, err := c.digestOnDiskLocked(w.key); err == nil {
			o.beneath[string(w.key)] = digest
		}
	}
	c.stack.dropDamagedLocked(err)
	return old, had
}

// digestOnDiskLocked returns a hash of key's value on disk, or 0 for none.
func (c *Cache) digestOnDiskLocked(key []byte) (uint64, error) {
	q := query{key: key}
	q.begin(c.stack.layers)
	value, had, err := q.lookup(c.stack.layers, nil)
	if !had {
		return 0, err
	}
	return memtable.Hash(value) | 1, nil
}

// drainOpLocked appends one op of the overlay, unless its key has been written
// again since, by this process or another.
func (c *Cache) drainOpLocked(encoded []byte) error {
	if err := c.prepareLocked(); err != nil {
		return err
	}
	o, _ := memtable.Parse(encoded)
	last, _ := c.overlay.layer.mem.Get(o.Key, memtable.Hash(o.Key))
	if last.Tombstone != o.Tombstone || !bytes.Equal(last.Value, o.Value) {
		return nil
	}
	if before, known := c.overlay.beneath[string(o.Key)]; known {
		now, err := c.digestOnDiskLocked(o.Key)
		if err != nil || now != before {
			return err
		}
	}
	return c.appendLocked(encoded)
}

// retryStalledLocked drains a stalled overlay if the lock has become free. It may
// release stack.mu meanwhile.
func (c *Cache) retryStalledLocked() {
	const interval = 10 * time.Millisecond
	if c.overlay.stalled && time.Since(c.overlay.retried) >= interval {
		c.overlay.retried = time.Now()
		_ = c.drainOverlayLocked(0) // the fault has been reported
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
		err := c.drainOpLocked(rest[:size])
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
	c.overlay.layer, c.overlay.beneath, c.fills.mem = newMemoryLayer(), map[string]uint64{}, nil
	c.overlay.layer.lost = everything
	c.layersChangedLocked()
	if c.readOnly {
		return nil
	}
	return c.drainOverlayLocked(writePatience)
}
