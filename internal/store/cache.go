package store

import (
	"bytes"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/table"
)

const (
	// maxCacheJournal weighs the folds of a bulk load against the heap of the
	// process that has to replay its last journal.
	maxCacheJournal = 2 << 20
	// probeInterval is how long a Cache may go on appending to a journal that
	// has been deleted. Looking takes a system call.
	probeInterval = 100 * time.Microsecond
)

// A Cache is a store of single entries that never fails: once it cannot write
// to the disk it keeps its writes in memory. It is safe for concurrent use.
//
// Its bottom is a file of its own, the base, and the rest is in a dot-folder
// beside that. It sees other processes' writes when it writes or refreshes.
//
// Refresh, Set and Delete neither fold nor call Options.Fault, so that the
// caller can hold a lock over them. Call Settle after releasing it.
type Cache struct {
	core

	// Guarded by core.mu.
	batch  []byte
	probed time.Time
}

// folderOf returns the dot-folder of the Cache at base.
func folderOf(base string) string { return filepath.Join(filepath.Dir(base), "."+filepath.Base(base)) }

// NewCache returns the Cache whose base is the given path, empty until Refresh.
// Without a path it lives in memory. Keys and values must fit schema.
func NewCache(base string, schema table.Schema, readOnly bool, opts Options) *Cache {
	c := new(Cache)
	c.init(config{Options: opts, dir: folderOf(base), base: base, schema: schema, readOnly: readOnly, maxJournal: maxCacheJournal})
	if c.inMemory() {
		c.spillLocked()
	}
	return c
}

func (c *Cache) inMemory() bool { return c.readOnly || c.base == "" }

// spillLocked sends all further writes to memory.
func (c *Cache) spillLocked() {
	if c.overlay == nil {
		c.overlay = newMemoryLayer()
		c.publishLocked(retain(c.disk))
	}
}

// Refresh picks up what other processes have written. It waits for none of
// them, unless it has writes from memory to put on disk.
func (c *Cache) Refresh() error {
	if c.base == "" {
		return nil
	}
	err := c.attend(false)
	if errors.Is(err, errBusy) {
		return nil // it is being removed
	}
	if c.readOnly && errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err = errors.Join(err, c.open()); err != nil {
		return err
	}
	return c.drain()
}

// Unwritten reports whether nothing has been put on disk under this base yet.
func (c *Cache) Unwritten() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.disk) == 0
}

// Settle does the folding and reporting that earlier calls have put off, and
// reports whether there was any folding.
func (c *Cache) Settle() (folded bool) { return c.settle() }

// Get appends key's value to dst. It takes no lock unless it finds damage.
func (c *Cache) Get(key, dst []byte) (value []byte, ok bool) {
	for {
		v := c.view.Load()
		if v == nil {
			return nil, false
		}
		readers := c.readers[v.phase].Local()
		readers.Add(1)
		if c.view.Load() != v { // whoever replaced it may not have seen the count
			readers.Add(-1)
			continue
		}
		value, ok, err := lookup(v.layers, key, dst)
		readers.Add(-1)
		if err != nil {
			c.discard(err)
			c.report()
		}
		return value, ok
	}
}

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
	c.mu.Lock()
	defer c.mu.Unlock()
	for repairs := 0; !c.closed(); {
		c.batch = op{key, value, dead}.appendTo(c.batch[:0])
		batch := c.batch
		if cap(batch) > c.maxJournal {
			c.batch = nil
		}
		if c.overlay != nil {
			old, had, err := lookup(c.view.Load().layers, key, dst)
			c.overlay.mem.apply(batch)
			c.cutLocked(err)
			return old, had
		}

		probe := time.Since(c.probed) >= probeInterval
		if probe {
			c.probed = time.Now()
		}
		err := c.catchUpLocked(probe)
		if err == nil {
			old, had, err = lookup(c.disk, key, dst)
		}
		unchanged := had != dead && bytes.Equal(old[min(len(dst), len(old)):], value) && c.epoch != 0
		if err == nil && !unchanged {
			err = c.appendLocked(batch)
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
		err := c.catchUpLocked(done == 0)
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

// Flush folds everything into the base, and makes that survive a power loss.
func (c *Cache) Flush() error {
	if c.inMemory() {
		return nil
	}
	defer c.report()
	if err := c.drain(); err != nil {
		return err
	}
	return c.flush()
}

// Each yields the entries in key order, as they are when it begins, less any
// that damage takes. The slices are valid until yield returns. It reports false,
// having yielded nothing, if the Cache is closed.
func (c *Cache) Each(yield func(key, value []byte) bool) bool {
	var from []byte
	for range maxRepairs {
		err := c.scan(&from, yield)
		if err == nil || errors.Is(err, ErrClosed) {
			return err == nil || from != nil
		}
		c.discard(err)
		c.report()
	}
	return true
}

// scan yields from *from on, and keeps that at the key to resume with.
func (c *Cache) scan(from *[]byte, yield func(key, value []byte) bool) error {
	c.mu.Lock()
	if c.closed() {
		c.mu.Unlock()
		return ErrClosed
	}
	m := newMergerLocked(retain(c.view.Load().layers), true)
	c.mu.Unlock()
	defer release(m.layers)
	if err := m.seek(*from); err != nil {
		return err
	}
	for o := new(op); ; {
		if more, err := m.copyNext(o); !more {
			return err
		}
		*from = append(append((*from)[:0], o.key...), 0)
		if !o.dead && !yield(o.key, o.value) {
			return nil
		}
	}
}
