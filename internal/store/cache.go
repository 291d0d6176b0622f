package store

import (
	"errors"
	"slices"
	"time"

	"github.com/larder/larder/internal/store/memtable"
	"github.com/larder/larder/internal/table"
)

// maxCacheJournal weighs the compactions of a bulk load against the heap of the
// process that has to replay its last journal.
const maxCacheJournal = 2 << 20

// A Cache is a store of single entries that never fails: once it cannot write
// to the disk it keeps its writes in memory. It is safe for concurrent use.
//
// Its bottom is a file of its own, the base, and the rest is in a dot-folder
// beside that. It sees other processes' writes when it writes or refreshes.
//
// Refresh, Set and Delete neither compact nor call Options.Fault, so that the
// caller can hold a lock over them. Call Maintain after releasing it.
type Cache struct {
	engine
	base     baseFile // "" for a Cache that has no files
	readOnly bool     // writes stay in the overlay
	live     liveLock
	views    viewHolder

	// Guarded by stack.mu.
	overlay *layer // writes that are not on disk, or nil
	filter  keyFilter
	batch   []byte    // scratch space for a write
	probed  time.Time // when a write last checked that the head has not been deleted
}

// NewCache returns the Cache whose base is the given path, empty until Refresh.
// Without a path it lives in memory. Keys and values must fit schema.
func NewCache(base string, schema table.Schema, readOnly bool, opts Options) *Cache {
	c := &Cache{base: baseFile(base), readOnly: readOnly || base == ""}
	f := &folder{fs: opts.fs(), dir: c.base.dir(), schema: schema, base: c.base}
	c.engine = newEngine(f, c, maxCacheJournal, opts.Fault)
	c.live.folder = f
	c.views.current.Store(new(view))
	if c.readOnly {
		f.fs = readOnlyFS{f.fs}
		c.startOverlayLocked()
	}
	return c
}

func (c *Cache) beforeEdit(wait bool) error {
	if c.readOnly {
		return errReadOnlyCache
	}
	return c.live.hold(wait)
}

// survivors keeps all, since each entry of a Cache stands alone.
func (c *Cache) survivors(above []*layer) []*layer { return above }

func (c *Cache) layersChangedLocked() {
	switch {
	case c.stack.closed.Load():
		c.overlay, c.filter = nil, keyFilter{}
		c.views.replaceLocked(nil)
	case c.overlay != nil:
		c.views.replaceLocked(&view{layers: slices.Concat([]*layer{c.overlay}, c.stack.layers)})
	default:
		c.views.replaceLocked(&view{layers: c.stack.layers})
	}
}

func (c *Cache) compactedLocked(inputs []*layer, run *layer) {
	run.covered = len(uncovered(inputs)) == 0
}

// Refresh picks up what other processes have written. It waits for none of
// them, unless it has writes from memory to put on disk.
func (c *Cache) Refresh() error {
	if c.base == "" {
		return nil
	}
	err := c.live.hold(false)
	if errors.Is(err, errBusy) {
		return nil // it is being removed
	}
	if errors.Is(err, errReadOnlyCache) {
		err = nil // nothing has been written yet
	}
	if err := errors.Join(err, c.refresh()); err != nil {
		return err
	}
	return c.drainOverlay()
}

// Unwritten reports whether nothing has been put on disk under this base yet.
func (c *Cache) Unwritten() bool {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return len(c.stack.layers) == 0
}

// Maintain does the compacting and reporting that earlier calls have put off,
// and reports whether a compaction was due.
//
// Only a bulk load, which has by then done whatever was overdue, compacts in the
// background and goes on writing meanwhile.
func (c *Cache) Maintain() (compacted bool) {
	defer c.stack.faults.report()
	due := c.compactor.takeDue()
	if due == compactNothing || c.readOnly {
		return false
	}
	c.stack.mu.Lock()
	background := due == compactSealed && c.appender.bulkLocked() && !c.compactor.backloggedLocked()
	if background {
		c.compactor.startBackgroundLocked()
	}
	c.stack.mu.Unlock()
	if !background {
		c.compactor.runScheduled(due)
	}
	return true
}

// Get appends key's value to dst. It takes no lock unless it finds damage.
func (c *Cache) Get(key, dst []byte) (value []byte, ok bool) {
	value, ok, err := c.views.lookup(key, dst)
	if err != nil {
		c.discard(err)
		c.stack.faults.report()
	}
	return value, ok
}

// Flush compacts everything into the base, and makes that survive a power loss.
func (c *Cache) Flush() error {
	if c.readOnly {
		return nil
	}
	defer c.stack.faults.report()
	if err := c.drainOverlay(); err != nil {
		return err
	}
	return c.flush()
}

// Close releases the files, and cuts short any compaction. It may be repeated.
func (c *Cache) Close() error {
	c.close()
	c.live.close()
	return nil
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
