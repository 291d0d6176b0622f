package store

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/larder/larder/internal/table"
)

// maxCacheJournal weighs the syncs of a bulk load against the time that the next
// process takes to replay what the load has left.
const maxCacheJournal = 1 << 20

// A Cache is a store of single entries that never fails: once it cannot write
// to the disk it keeps its writes in memory. It is safe for concurrent use.
//
// Its bottom is a file of its own, the base, and the rest is in a dot-folder
// beside that.
//
// Refresh, Set, Fill, Delete and Clear neither compact nor call Options.Fault, so
// that the caller can hold a lock over them. Call Maintain after releasing it.
type Cache struct {
	engine
	inMemory bool // there are no files
	readOnly bool // writes stay in the overlay
	live     liveLock
	follower follower
	views    viewHolder
	budget   *budget // nil if there is no limit

	// Guarded by stack.mu.
	overlay overlay
	fills   fills
	filter  keyFilter
	batch   []byte    // scratch space for a write
	probed  time.Time // when a write last checked that the head has not been deleted
}

// CacheOptions configures a [Cache].
type CacheOptions struct {
	Options
	// ReadOnly keeps all writes in memory.
	ReadOnly bool
	// MaxBytes, unless it is 0, is the size beyond which entries are evicted.
	MaxBytes int64
}

// NewCache returns the Cache whose base is the given path, empty until Refresh.
// Without a path it lives in memory. Keys and values must fit schema.
func NewCache(path string, schema table.Schema, opts CacheOptions) *Cache {
	c := &Cache{inMemory: path == "", readOnly: opts.ReadOnly || path == ""}
	f, notShared := &folder{schema: schema}, error(nil)
	if !c.inMemory {
		f, notShared = newFolder(opts.FS, baseFile(path).dir(), schema, baseFile(path))
	}
	maxJournal := maxCacheJournal
	if opts.MaxBytes > 0 && !c.readOnly {
		c.budget = &budget{limit: uint64(max(opts.MaxBytes, minLimit))}
		maxJournal = c.budget.maxJournal()
	}
	c.engine = newEngine(f, c, maxJournal, opts.Fault)
	if c.budget != nil {
		c.budget.stack, c.compactor.budget = c.stack, c.budget
	}
	c.live.folder = f
	c.follower = follower{stack: c.stack, live: &c.live, readOnly: c.readOnly, start: time.Now()}
	c.views.current.Store(new(view))
	if notShared != nil {
		c.stack.faults.add(notShared)
	}
	if c.readOnly {
		f.fs = readOnlyFS{f.fs, errReadOnlyCache}
		c.startOverlayLocked()
	}
	return c
}

func (c *Cache) beforeEdit(ctx context.Context) error {
	if c.readOnly {
		return errReadOnlyCache
	}
	return c.live.hold(ctx)
}

// layersChangedLocked publishes a new view.
func (c *Cache) layersChangedLocked() {
	s := c.stack
	if s.closed.Load() {
		c.overlay, c.fills, c.filter = overlay{}, fills{}, keyFilter{}
		c.views.replaceLocked(nil)
		return
	}
	if c.fills.over != bottomOf(s.layers) {
		c.fills.mem = nil
	}
	v := &view{layers: s.layers, signals: c.follower.signals, fills: c.fills.mem}
	if len(s.layers) > 0 && s.layers[0].unsealed() {
		v.head = s.layers[0].journal
	}
	if c.overlay.layer != nil {
		v.layers = slices.Concat([]*layer{c.overlay.layer}, s.layers)
	} else {
		v.scattered = scatteredEntries(s.layers)
	}
	v.mapped = slices.Clone(v.layers)
	if v.signals != nil {
		v.mapped = append(v.mapped, v.signals.file)
	}
	if !c.inMemory && c.follower.pollsLocked() {
		v.polled = &c.follower
	}
	if c.budget != nil && c.budget.log != nil {
		v.access, v.mapped = c.budget.log, append(v.mapped, c.budget.log.file)
	}
	c.views.replaceLocked(v)
}

func (c *Cache) committedLocked() {
	c.attachLocked()
	c.follower.signals.announceChange()
}

func (c *Cache) compactedLocked(inputs []*layer, run *layer) {
	run.covered = len(uncovered(inputs)) == 0
}

// attachLocked maps the shared files, if that has not been done or they have
// been replaced.
func (c *Cache) attachLocked() {
	c.follower.attachLocked()
	if c.budget != nil && c.live.isHeld() {
		c.budget.attachLocked()
	}
}

// detachLocked unmaps the shared files.
func (c *Cache) detachLocked() {
	c.follower.replaceLocked(nil)
	if c.budget != nil {
		c.budget.replaceLocked(nil)
	}
}

// Refresh opens the files, or checks that they are still the same. It waits for no
// other process, unless it has writes from memory to put on disk.
func (c *Cache) Refresh() error {
	if c.inMemory {
		return nil
	}
	err := c.live.hold(noWait)
	if errors.Is(err, errReadOnlyCache) || errors.Is(err, ErrNotShared) {
		err = nil // nothing has been written yet
	}
	if errors.Is(err, errBusy) { // it is being removed
		c.stack.mu.Lock()
		defer c.stack.mu.Unlock()
		c.layersChangedLocked()
		return nil
	}
	if err := errors.Join(err, c.open(c.refreshLocked)); err != nil {
		return err
	}
	return c.drainOverlay(writePatience)
}

func (c *Cache) refreshLocked() error {
	s := c.stack
	c.attachLocked()
	if s.head != nil && s.head.unwritable != nil {
		s.forgetHeadLocked() // the mapping may be of a copy that overlayfs has left behind
	}
	err := c.follower.followLocked(true)
	if err == nil && c.budget != nil && sizeOf(s.layers) > c.budget.limit/4*5 {
		c.compactor.scheduleLocked(compactAll) // the limit has been lowered, or an eviction was cut short
	}
	return err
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
// background and goes on writing meanwhile. Under a limit that could overshoot.
func (c *Cache) Maintain() (compacted bool) {
	defer c.stack.faults.report()
	due := c.compactor.takeDue()
	if due == compactNothing || c.readOnly {
		return false
	}
	c.stack.mu.Lock()
	bulk := due == compactSealed && c.appender.bulkLocked() && c.budget == nil
	c.stack.mu.Unlock()
	if bulk {
		c.compactor.runForBulkLoad()
	} else {
		c.compactor.runScheduled(due)
	}
	return true
}

// Flush compacts everything into the base, and makes that survive a power loss.
func (c *Cache) Flush() error {
	if c.readOnly {
		return nil
	}
	defer c.stack.faults.report()
	if err := c.drainOverlay(writePatience); err != nil {
		return err
	}
	return c.flush()
}

// Close releases the files, and cuts short any compaction. It may be repeated.
func (c *Cache) Close() error {
	c.stack.mu.Lock()
	stalled := c.overlay.stalled
	c.stack.mu.Unlock()
	if stalled {
		_ = c.drainOverlay(0) // the fault has been reported
	}
	c.close()
	c.stack.mu.Lock()
	c.detachLocked()
	c.stack.mu.Unlock()
	c.live.close()
	return nil
}
