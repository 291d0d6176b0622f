package store

import (
	"context"
	"errors"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/table"
)

// maxCacheJournal weighs the syncs of a bulk load against the time that the next
// process takes to replay what the load has left.
const maxCacheJournal = 1 << 20

// A Cache is a store of single entries that never fails: while it cannot write
// to the disk it keeps its writes in memory. It is safe for concurrent use.
//
// Its bottom is a file of its own, the base, and the rest is in a dot-folder
// beside that.
//
// Refresh, Set, Fill, Delete and Clear put off compacting and the calls of
// Options.Fault, so that the caller can hold a lock over them. Call Maintain after
// releasing it.
type Cache struct {
	engine
	live     liveLock
	follower follower
	overlay  overlay
	budget   *budget // nil if there is no limit
	writer   writer
	reader   reader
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
	c, inMemory := new(Cache), path == ""
	readOnly := opts.ReadOnly || inMemory
	f := &folder{schema: schema}
	if !inMemory {
		f = newFolder(opts.FS, baseFile(path).dir(), schema, baseFile(path))
	}
	if readOnly {
		f.fs = readOnlyFS{f.fs, errReadOnlyCache}
	}
	maxJournal := maxCacheJournal
	if opts.MaxBytes > 0 && !readOnly {
		c.budget = &budget{stack: &c.stack, limit: uint64(max(opts.MaxBytes, minLimit))}
		maxJournal = c.budget.maxJournal()
	}
	c.init(f, c, maxJournal, opts.Fault)
	c.editor.breakable, c.compactor.budget, c.appender.ordersAhead = true, c.budget, c.budget == nil

	c.live.folder = f
	c.follower = follower{stack: &c.stack, live: &c.live, inMemory: inMemory, readOnly: readOnly, start: time.Now()}
	c.reader.engine, c.reader.follower, c.reader.overlay, c.reader.budget = &c.engine, &c.follower, &c.overlay, c.budget
	c.reader.tuner.engine, c.reader.tuner.readOnly = &c.engine, readOnly
	c.writer = writer{
		stack: &c.stack, editor: &c.editor, reader: &c.reader, follower: &c.follower, overlay: &c.overlay, readOnly: readOnly,
		disk: diskWriter{
			engine: &c.engine, reader: &c.reader, follower: &c.follower, overlay: &c.overlay, budget: c.budget,
			probed: -int64(bulkProbeInterval),
		},
	}
	c.reader.publishLocked()
	return c
}

func (c *Cache) beforeEdit(ctx context.Context) error {
	if c.writer.readOnly {
		return errReadOnlyCache
	}
	return c.live.hold(ctx)
}

func (c *Cache) layersChangedLocked() { c.reader.publishLocked() }

func (c *Cache) committedLocked() {
	c.attachLocked()
	c.follower.signals.announceChange()
}

// attachLocked maps the shared files, if that has not been done or they have
// been replaced.
func (c *Cache) attachLocked() {
	c.follower.attachLocked()
	if c.budget != nil && c.live.isHeld() {
		c.budget.attachLocked()
	}
}

// Refresh opens the files, or checks that they are still the same. It waits for no
// other process, unless it has writes from memory to put on disk.
func (c *Cache) Refresh() error {
	if c.follower.inMemory {
		return nil
	}
	err := c.live.hold(noWait)
	switch {
	case errors.Is(err, errNotLive):
		return nil // it is being removed
	case errors.Is(err, errReadOnlyCache), errors.Is(err, ErrNotShared):
		err = nil // nothing has been written yet
	}
	if err := errors.Join(err, c.open(c.refreshLocked)); err != nil {
		return err
	}
	return c.drain()
}

func (c *Cache) refreshLocked() error {
	s := &c.stack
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

// drain tries the disk again with the writes that went to memory.
func (c *Cache) drain() error {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.writer.drainLocked()
}

// Unwritten reports whether nothing has been put on disk under this base yet.
func (c *Cache) Unwritten() bool {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return len(c.stack.layers) == 0
}

// Get appends key's value to dst. It sees every write that has returned in any
// process, and takes no lock unless there is one that it has yet to replay.
func (c *Cache) Get(key, dst []byte) (value []byte, ok bool) { return c.reader.get(key, dst) }

// Each yields the entries in key order, as they are when it begins, less any
// that damage takes. The slices are valid until yield returns. It reports false,
// having yielded nothing, if the Cache is closed.
func (c *Cache) Each(yield func(key, value []byte) bool) bool { return c.reader.each(yield) }

// Set gives key a value that survives the end of the process, and appends the
// previous one to dst.
func (c *Cache) Set(key, value, dst []byte) (old []byte, replaced bool) {
	return c.write(key, value, false, nil, dst)
}

// Delete removes key, and appends its value to dst.
func (c *Cache) Delete(key, dst []byte) (old []byte, deleted bool) {
	return c.write(key, nil, true, nil, dst)
}

// Ticket is called before the value for a Fill is computed.
func (c *Cache) Ticket(key []byte) Ticket {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.follower.signals.ticket(table.Hash(key))
}

// Fill is Set, unless key has come to have a value other than seen, which is nil
// for none, or may have been deleted since the ticket was taken.
func (c *Cache) Fill(key, value, seen []byte, ticket Ticket) {
	only := condition{value: seen, orAbsent: true, ticket: ticket}
	c.write(key, value, false, &only, nil)
	// Deleting an absent key appends nothing, so it can slip in just before the append.
	now := c.Ticket(key)
	if only.met && ticket.deletedBy(now, table.Hash(key)) {
		c.write(key, nil, true, &condition{value: value, ticket: now}, nil)
	}
}

func (c *Cache) write(key, value []byte, tombstone bool, only *condition, dst []byte) (old []byte, had bool) {
	if size := len(key) + len(value); c.budget != nil && !c.budget.admits(size) {
		c.stack.faults.add(errs.Because(errs.TooLarge, "an entry of %d bytes takes more than half of the limit", size))
		value, tombstone = nil, true
	}
	op := newWrite(key, value, tombstone, only)
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return c.writer.writeLocked(&op, dst)
}

// Clear removes all entries, for every process. If the disk fails, or the Cache is
// read-only, they are gone for this one alone.
func (c *Cache) Clear() error {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	if c.stack.closed.Load() {
		return ErrClosed
	}
	return c.writer.clearLocked()
}

// Maintain does the compacting and reporting that earlier calls have put off,
// and reports whether a compaction was due.
//
// Only a bulk load, which has by then done whatever was overdue, compacts in the
// background and goes on writing meanwhile. Under a limit that could overshoot.
func (c *Cache) Maintain() (compacted bool) {
	due := c.compactor.takeDue()
	compacted = due != compactNothing && !c.writer.readOnly
	if compacted {
		c.stack.mu.Lock()
		bulk := due == compactSealed && c.appender.bulkLocked() && c.budget == nil
		c.stack.mu.Unlock()
		if bulk {
			c.compactor.runForBulkLoad()
		} else {
			c.compactor.runScheduled(due)
		}
	}
	c.stack.faults.report()
	return compacted
}

// Flush compacts everything into the base, and makes that survive a power loss.
func (c *Cache) Flush() error {
	if c.writer.readOnly {
		return nil
	}
	defer c.stack.faults.report()
	if err := c.drain(); err != nil {
		return err
	}
	return c.flush()
}

// Close tries the disk once more with the writes that went to memory, releases the
// files, and cuts short any compaction but an opener's. It may be repeated.
func (c *Cache) Close() error {
	_ = c.drain() // the first fault has been reported
	c.close()
	c.stack.mu.Lock()
	c.overlay, c.writer.disk.filter = overlay{}, keyFilter{}
	c.reader.detachLocked()
	c.stack.mu.Unlock()
	c.live.close()
	return nil
}
