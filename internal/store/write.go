package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/larder/larder/internal/table"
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

func (c *Cache) write(key, value []byte, dead bool, dst []byte) (old []byte, had bool) {
	q := query{key: key, runHash: table.Hash(key), memHash: memHash(key)}
	c.mu.Lock()
	defer c.mu.Unlock()
	for repairs, first := 0, true; !c.closed(); first = false {
		if q.prefetch(uncovered(c.disk)); c.filter != nil && c.head != nil {
			c.filter.prefetch(q.memHash)
			c.head.mem.prefetch(q.memHash)
		}
		batch := op{key, value, dead}.appendTo(c.batch[:0])
		if cap(batch) <= c.maxJournal {
			c.batch = batch
		}
		if c.overlay != nil {
			old, had, err := q.lookup(c.view.Load().layers, dst)
			c.overlay.mem.apply(batch)
			c.cutLocked(err)
			return old, had
		}

		// An append fails if the view is behind, so the first try need not catch up.
		var err error
		assumed := first && c.head != nil && c.live != nil && !c.probeDueLocked()
		if !assumed {
			err = c.prepareLocked()
		}
		if layers := c.disk; err == nil {
			if c.filter != nil && !c.filter.mayHave(q.memHash) {
				layers = uncovered(layers)
			}
			old, had, err = q.lookup(layers, dst)
		}
		// Unless the manifest is sound, others may see what this process does not.
		redundant := c.epoch != 0 && had != dead && (dead || bytes.Equal(old[len(dst):], value))
		if err == nil && !redundant {
			err = c.appendLocked(batch)
		} else if err == nil && assumed {
			continue // without an append, nothing has confirmed the view
		}
		if err == nil {
			return old, had
		}
		if err = c.recoverLocked(err, len(batch), &repairs); err != nil && !c.closed() {
			c.faultLocked(err)
			c.spillLocked()
		}
	}
	return nil, false
}

// prepareLocked catches up before an append.
func (c *Cache) prepareLocked() error {
	if c.live == nil {
		return errNoRoom // the files may be half removed, and making room waits for that
	}
	probe := c.probeDueLocked()
	if probe {
		c.probed = time.Now()
	}
	return c.catchUpLocked(probe)
}

func (c *Cache) probeDueLocked() bool {
	if c.bulkLoadingLocked() {
		return time.Since(c.probed) >= bulkProbeInterval
	}
	return time.Since(c.probed) >= probeInterval
}

// recoverLocked returns nil if a write that failed with err should be tried
// again. It may release c.mu meanwhile.
func (c *Cache) recoverLocked(err error, batchLen int, repairs *int) error {
	switch {
	case errors.Is(err, errRaced):
		return nil
	case errors.Is(err, errNoRoom):
		c.mu.Unlock()
		defer c.mu.Lock()
		return c.exclusively(true, func() error { return c.makeRoomLocked(batchLen) })
	case c.noteLocked(err) && *repairs < maxRepairs:
		*repairs++
		return nil
	}
	return err
}

// drain tries the disk again with the writes that went to memory.
func (c *Cache) drain() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inMemory() {
		return nil
	}
	// Writers go on adding to the overlay whenever c.mu is released.
	var index *memIndex
	for done, repairs := 0, 0; c.overlay != nil; {
		if now := c.overlay.mem.index.Load(); now != index {
			index, done = now, 0
		}
		rest := c.overlay.mem.batch()[done:]
		if len(rest) == 0 {
			c.overlay = nil
			c.publishLocked(retain(c.disk))
			break
		}
		_, size := parseOp(rest)
		err := c.prepareLocked()
		if err == nil {
			err = c.appendLocked(rest[:size])
		}
		if err == nil {
			done += size
		} else if err = c.recoverLocked(err, size, &repairs); err != nil {
			return err
		}
	}
	return nil
}
