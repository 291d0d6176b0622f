package catalog

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/internal/accesslog"
	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
)

// ErrNeedsUpdate means that the index is new or damaged, or may have objects that are too old. An
// Update puts that right.
var ErrNeedsUpdate = errors.New("the index needs an update")

// ErrNotShared means that others reach the folder through a mount that shares no locks with this one.
var ErrNotShared = store.ErrNotShared

// errNotWhole ends a transaction on an index that is new or has lost keys.
var errNotWhole = errs.Because(errs.Corrupt, "the index has to be repaired")

// errInconsistent is damage that passed the index's checksums.
var errInconsistent = errs.Because(errs.Corrupt, "the index contradicts itself")

// Options configure a [Catalog].
type Options struct {
	FS      vfs.FS
	Dir     string           // holds the folder "index" and the files "accesses" and "limits"
	Session *session.Session // on whose behalf leases and claims are taken
	Grace   time.Duration    // how long files outlast this session's leases
	Boot    uint64           // changes when the machine restarts

	// HasContent reports whether any files of content exist, which tells a lost index from a new one.
	HasContent func() (bool, error)
}

// A Catalog is one session's connection to the index. Its methods are safe for concurrent use,
// except that the caller runs only one Update at a time.
type Catalog struct {
	Handles Handles
	Bin     Bin
	Spare   Spare

	opts    Options
	index   *store.Store
	log     *accesslog.Log
	tx      Tx    // reused by each Update
	visit   Visit // reused by each Visit, of which the store runs one at a time
	probe   lastProbe
	claimed atomic.Bool // this session has tried to claim a slot

	mu         sync.Mutex         // a leaf
	header     header             // as of the last Update
	stats      Stats              // of the index alone, as last seen
	applied    accesslog.Position // the place in the log that goes with stats
	warnings   []Warning          // for the next Todo
	damageSeen bool               // the store has reported damage since the last Todo
}

// A Todo is what a transaction leaves for its caller to do once the lock is released.
type Todo struct {
	Warnings []Warning

	// Trash is to be deleted, and then reported to [Bin.Deleted]. Later files will have
	// numbers from NextFile on.
	Trash    []File
	NextFile uint64

	// Written is the slot, if any, in which an object was saved or removed. What is being
	// built or fetched for it is out of date.
	Written *Slot

	Lingers bool // a file that no object has any more stays for its period of grace
	Trim    bool // an eviction was cut short, and [Evictor.Trim] goes on with it
	Tidy    bool // a session was found dead, or the index has been repaired

	Damaged bool // the index was found damaged or deleted
	Emptied bool // and nothing of it could be kept
}

// Merge adds the Todo of an earlier attempt at the same transaction, which did not get as far as its function.
func (t *Todo) Merge(earlier Todo) {
	t.Warnings, t.Trash = append(earlier.Warnings, t.Warnings...), append(earlier.Trash, t.Trash...)
	t.Tidy, t.Damaged, t.Emptied = t.Tidy || earlier.Tidy, t.Damaged || earlier.Damaged, t.Emptied || earlier.Emptied
}

// The messages for an index that cannot be written, whoever finds that out.
const (
	WarnUnwritable = "derived: cannot write to the index for now; hits are still served"
	WarnNotShared  = "derived: the cache is reached through two mounts, of which only one can write to it"
)

// A Warning is a fault that the catalog has lived with.
type Warning struct {
	Message string
	Err     error
}

// Open opens the catalog. The first Update creates its files.
func Open(opts Options) (*Catalog, error) {
	c := &Catalog{opts: opts, Spare: Spare{opts.FS, opts.Dir}, log: accesslog.New(opts.FS, filepath.Join(opts.Dir, "accesses"))}
	index, err := store.Open(filepath.Join(opts.Dir, "index"), store.Options{FS: opts.FS, Fault: c.storeFault})
	if err != nil {
		return nil, err
	}
	c.index = index
	return c, nil
}

// Close closes the index, which ends any wait for its lock. It does not end the leases: see [Tx.Leave].
func (c *Catalog) Close() error {
	err := c.index.Close()
	stats := c.LastStats()
	c.log.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats, c.applied = stats, accesslog.Position{}
	return err
}

// NotShared returns [ErrNotShared] if this process may only read, because of its mount.
func (c *Catalog) NotShared() error { return c.index.NotShared() }

// RoomWanted returns how many bytes of free space the index lacks for a compaction, or zero. It grows
// until they are freed and [Catalog.Compact] is called.
func (c *Catalog) RoomWanted() int64 { return c.index.RoomWanted() }

// Compact does a compaction that is due. The next Todo reports any fault.
func (c *Catalog) Compact() { c.index.Compact() }

// hasLitter reports whether the index may have trash or a claim of this session's.
func (c *Catalog) hasLitter() bool { return c.claimed.Load() || !c.Bin.Empty() || c.Bin.Listed() }

// View runs fn on the catalog as it is now, or returns [ErrNeedsUpdate].
func (c *Catalog) View(fn func(*View) error) (Todo, error) {
	err := c.index.View(func(kv *store.Tx) error {
		v := &View{cat: c, kv: kv}
		if !v.load() || v.expiryDue() {
			return ErrNeedsUpdate
		}
		return c.runView(v, fn)
	})
	if errors.Is(err, errs.Corrupt) {
		err = ErrNeedsUpdate
	}
	return c.addFaults(Todo{}), err
}

// ViewAsIs is [Catalog.View] for when no Update is possible. It shows those objects that are whole,
// and its statistics may be wrong.
func (c *Catalog) ViewAsIs(fn func(*View) error) (todo Todo, err error) {
	for range maxRepairs {
		err = c.index.View(func(kv *store.Tx) error {
			v := &View{cat: c, kv: kv, tolerant: true}
			if !v.load() {
				v.tick = math.MaxInt64 // the clock may be lost
			}
			return c.runView(v, fn)
		})
		if !errors.Is(err, errs.Corrupt) {
			break
		}
	}
	return c.addFaults(Todo{}), err
}

// Progress returns a number that changes with nearly every commit of any process.
func (c *Catalog) Progress() (mark uint64) {
	_ = c.index.View(func(kv *store.Tx) error { // an index that cannot be read makes no progress
		v := &View{cat: c, kv: kv, tolerant: true}
		v.load()
		digest := digestOf(string(v.coder.encode(&v.state)), string(v.coder.encode(&v.clock)), string(v.coder.encode(&v.agenda)))
		mark = binary.BigEndian.Uint64(digest[:])
		return nil
	})
	return mark
}

func (c *Catalog) runView(v *View, fn func(*View) error) error {
	err := fn(v)
	if v.err != nil {
		return v.err
	}
	c.noteStats(v)
	return err
}

// maxRepairs bounds how often a call starts again after finding damage.
const maxRepairs = 8

// A Mode says what an Update may do about a full disk.
type Mode int

// The modes of an Update, which can be combined.
const (
	Ordinary Mode = 0
	// Freeing is for a change that frees space. It may draw on the index's reserve.
	Freeing Mode = 1
	// Lean leaves the access log unapplied, since that may need more room than the change itself. It
	// heeds the leases there, but not the order of access.
	Lean Mode = 2
)

// Update runs fn as one atomic change, which is committed if fn returns nil. If the index proves
// damaged, it is repaired and fn runs again. The wait for the lock ends with ctx, but a free lock is
// taken even if ctx has ended. The Todo is to be done even after an error.
func (c *Catalog) Update(ctx context.Context, mode Mode, fn func(*Tx) error) (Todo, error) {
	var todo Todo
	run := func(t *Tx) error { return t.run(mode, fn) }
	err := c.attempt(ctx, mode, run, &todo)
	contradictions := 0
	for try := 0; errors.Is(err, errs.Corrupt) && try < maxRepairs; try++ {
		level := repairIfNeeded
		if errors.Is(err, errInconsistent) {
			contradictions++
			level = min(repairLevel(contradictions), repairByEmptying)
		}
		err = c.attempt(ctx, mode, func(t *Tx) error { return repairer{t}.repair(level) }, &todo)
		if errors.Is(err, errs.TooLarge) {
			err = c.attempt(ctx, mode, func(t *Tx) error { return repairer{t}.repair(repairByEmptying) }, &todo)
		}
		if err == nil {
			err = c.attempt(ctx, mode, run, &todo)
		}
	}
	return c.addFaults(todo), err
}

// attempt runs one transaction. If that commits, it adds what is left to do to todo.
func (c *Catalog) attempt(ctx context.Context, mode Mode, run func(*Tx) error, todo *Todo) error {
	transact := c.index.UpdateContext
	if mode&Freeing != 0 {
		transact = c.index.Reclaim
	}
	defer c.log.Resume()
	return transact(ctx, func(kv *store.Tx) error {
		t := &c.tx
		t.begin(c, kv, *todo)
		// No Visit of this Catalog may come between the commit and the counting of its handles.
		kv.OnCommit(func() {
			*todo = c.committed(t)
			c.log.Resume()
		})
		return run(t)
	})
}

// committed brings the catalog's memory up to date with t, and returns what is left to do.
func (c *Catalog) committed(t *Tx) Todo {
	for _, id := range t.Leases.granted {
		c.Handles.add(id, +1, t.header.generation)
	}
	todo := t.todo
	todo.Trash = append(todo.Trash, c.Bin.take(&t.Files)...)
	todo.NextFile = t.nextFile
	todo.Trim = t.Eviction.batchFull()

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.header.epoch != 0 && c.header.generation != t.header.generation {
		todo.Damaged = true
		todo.Emptied = todo.Emptied || c.header.epoch != t.epoch
	}
	todo.Tidy = todo.Tidy || todo.Damaged
	c.header, c.stats, c.applied = t.header, t.indexStats(), t.agenda.applied
	return todo
}

// Verify reads every byte of the index. The next Update repairs any damage, and reports it.
func (c *Catalog) Verify() error {
	err := c.index.Verify()
	if errors.Is(err, store.ErrDamaged) {
		c.storeFault(err)
		return nil
	}
	return err
}

// storeFault hears of the store's faults that no call returns.
func (c *Catalog) storeFault(err error) {
	switch {
	case errors.Is(err, store.ErrNotShared):
		c.warn(WarnNotShared, err)
	case vfs.IsFull(err) && c.RoomWanted() > 0: // the next save makes room
	case vfs.IsFull(err), vfs.IsReadOnly(err):
		c.warn(WarnUnwritable, err)
	case errors.Is(err, store.ErrDamaged):
		c.mu.Lock()
		defer c.mu.Unlock()
		c.damageSeen = true
	default:
		c.warn("derived: cannot maintain the index", err)
	}
}

// LastStats returns the statistics as of a recent transaction, for when no new one is possible.
func (c *Catalog) LastStats() Stats {
	c.mu.Lock()
	stats, applied := c.stats, c.applied
	c.mu.Unlock()
	c.readLog(applied, stats.countRecord)
	return stats
}

func (c *Catalog) noteStats(v *View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats, c.applied = v.indexStats(), v.agenda.applied
}

// warn queues a warning that holds whether or not the transaction commits.
func (c *Catalog) warn(message string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.warnings = append(c.warnings, Warning{message, err})
}

// addFaults moves the faults that have been met into todo.
func (c *Catalog) addFaults(todo Todo) Todo {
	c.mu.Lock()
	defer c.mu.Unlock()
	todo.Warnings = append(c.warnings, todo.Warnings...)
	todo.Damaged = todo.Damaged || c.damageSeen
	c.warnings, c.damageSeen = nil, false
	return todo
}
