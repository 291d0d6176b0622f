package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// probeInterval is how long a Cache may go on appending to a journal that has
// been deleted. Looking takes a system call, which at that rate would be a tenth
// of a bulk load.
const (
	probeInterval     = 100 * time.Microsecond
	bulkProbeInterval = time.Millisecond
)

// Set gives key a value that survives the end of the process, and appends the
// previous one to dst.
func (c *Cache) Set(key, value, dst []byte) (old []byte, replaced bool) {
	return c.write(key, value, false, dst)
}

// Delete removes key, and appends its value to dst.
func (c *Cache) Delete(key, dst []byte) (old []byte, deleted bool) {
	return c.write(key, nil, true, dst)
}

func (c *Cache) write(key, value []byte, tombstone bool, dst []byte) (old []byte, had bool) {
	s := c.stack
	q := query{key: key, runHash: table.Hash(key), memHash: memtable.Hash(key)}
	s.mu.Lock()
	defer s.mu.Unlock()
	for repairs, first := 0, true; !s.closed.Load(); first = false {
		c.prefetchLocked(&q)
		batch := memtable.Op{Key: key, Value: value, Tombstone: tombstone}.Append(c.batch[:0])
		if cap(batch) <= maxCacheJournal {
			c.batch = batch
		}
		if c.overlay != nil {
			old, had, err := q.lookup(c.views.current.Load().layers, dst)
			c.overlay.mem.Apply(batch)
			s.dropDamagedLocked(err)
			return old, had
		}

		// An append fails if the stack is behind, so the first try need not catch up.
		var err error
		optimistic := first && s.head != nil && c.live.isHeld() && !c.probeDueLocked()
		if !optimistic {
			err = c.prepareLocked()
		}
		if err == nil {
			old, had, err = q.lookup(c.filter.candidates(s.layers, q.memHash), dst)
		}
		// Unless the manifest is sound, others may see what this process does not.
		redundant := s.epoch != 0 && had != tombstone && (tombstone || bytes.Equal(old[len(dst):], value))
		if err == nil && !redundant {
			err = c.appender.appendLocked(batch)
		} else if err == nil && optimistic {
			continue // without an append, nothing has shown that the stack is up to date
		}
		if err == nil {
			return old, had
		}
		err = c.recoverLocked(err, len(batch), &repairs)
		if err != nil && !s.closed.Load() {
			s.faults.add(err)
			c.startOverlayLocked()
		}
	}
	return nil, false
}

// prefetchLocked starts the cache misses of a write.
func (c *Cache) prefetchLocked(q *query) {
	q.prefetch(uncovered(c.stack.layers))
	if c.filter.keys != nil && c.stack.head != nil {
		c.filter.keys.Prefetch(q.memHash)
		c.stack.head.mem.Prefetch(q.memHash)
	}
}

// prepareLocked catches up before an append.
func (c *Cache) prepareLocked() error {
	if !c.live.isHeld() {
		return journal.ErrFull // the files may be half removed, and making room waits for that
	}
	probe := c.probeDueLocked()
	if probe {
		c.probed = time.Now()
	}
	return c.stack.catchUpLocked(probe)
}

func (c *Cache) probeDueLocked() bool {
	if c.appender.bulkLocked() {
		return time.Since(c.probed) >= bulkProbeInterval
	}
	return time.Since(c.probed) >= probeInterval
}

// recoverLocked returns nil if a write that failed with err should be tried
// again. It may release stack.mu meanwhile.
func (c *Cache) recoverLocked(err error, batchLen int, repairs *int) error {
	switch {
	case errors.Is(err, journal.ErrRaced):
		return nil
	case errors.Is(err, journal.ErrFull):
		c.stack.mu.Unlock()
		defer c.stack.mu.Lock()
		return c.makeRoom(batchLen)
	case c.stack.noteDamageLocked(err) && *repairs < maxRepairs:
		*repairs++
		return nil
	}
	return err
}

func (c *Cache) makeRoom(batchLen int) error {
	return c.editor.edit(true, func() error {
		err := c.appender.makeRoomLocked(batchLen)
		if err == nil && c.appender.bulkLocked() {
			c.filter.cover(c.stack.layers)
		}
		return err
	})
}

// startOverlayLocked sends all further writes to memory.
func (c *Cache) startOverlayLocked() {
	if c.overlay == nil {
		c.overlay = newMemoryLayer()
		c.layersChangedLocked()
	}
}

// drainOverlay tries the disk again with the writes that went to memory.
func (c *Cache) drainOverlay() error {
	if c.readOnly {
		return nil
	}
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	// Writers go on adding to the overlay whenever stack.mu is released.
	var mem *memtable.Table
	for done, rebuilds, repairs := 0, 0, 0; c.overlay != nil; {
		if now := c.overlay.mem; now != mem || now.Rebuilds() != rebuilds {
			mem, rebuilds, done = now, now.Rebuilds(), 0
		}
		rest := mem.Batch()[done:]
		if len(rest) == 0 {
			c.overlay = nil
			c.layersChangedLocked()
			break
		}
		_, size := memtable.Parse(rest)
		err := c.prepareLocked()
		if err == nil {
			err = c.appender.appendLocked(rest[:size])
		}
		if err == nil {
			done += size
			continue
		}
		if err := c.recoverLocked(err, size, &repairs); err != nil {
			return err
		}
	}
	return nil
}
