package catalog

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
)

// ErrNeedsUpdate means that the index is new, lost or damaged, so that it cannot be viewed until an
// Update has set it up.
var ErrNeedsUpdate = errors.New("the index has to be set up")

// errInconsistent is damage that passed the index's checksums.
var errInconsistent = errs.Because(errs.Corrupt, "the index contradicts itself")

// Options configure a [Catalog].
type Options struct {
	FS      vfs.FS
	Dir     string           // holds the folder "index" and the file "limits"
	Session *session.Session // on whose behalf leases and claims are taken
	Grace   time.Duration    // how long files outlast this session's leases
	Boot    uint64           // changes when the machine restarts

	// HasContent reports whether any files of content exist, which tells a lost index from a new one.
	HasContent func() (bool, error)
}

// A Catalog is one session's connection to the index. Its methods are safe for concurrent use,
// except that the caller runs only one Update at a time.
type Catalog struct {
	opts  Options
	index *store.Store
	tx    Tx // reused by each Update

	mu          sync.Mutex // a leaf
	leases      map[ID]lease
	trash       map[File]bool // given up, and not yet deleted
	trashListed bool          // tableTrash has a key for this session
	epoch       uint64        // as of the last Update
	stats       Stats         // as of the last transaction
	warnings    []Warning     // for the next Todo
}

// A Todo is what a transaction leaves for its caller to do once the lock is released.
type Todo struct {
	Warnings []Warning

	// Trash is to be deleted, and then reported to [Catalog.Deleted]. Later files will have
	// numbers from NextFile on.
	Trash    []File
	NextFile uint64

	// Written is the slot, if any, in which an object was saved or removed. What is being
	// built or fetched for it is out of date.
	Written *Slot

	Trim bool // an eviction was cut short, and [Tx.Trim] goes on with it
	Tidy bool // a session was found dead, or the index lost
	Lost bool // the index was found damaged or deleted
}

// A Warning is a fault that the catalog has lived with.
type Warning struct {
	Message string
	Err     error
}

// Open opens the catalog. The first Update creates its files.
func Open(opts Options) (*Catalog, error) {
	c := &Catalog{opts: opts, leases: make(map[ID]lease), trash: make(map[File]bool)}
	index, err := store.Open(filepath.Join(opts.Dir, "index"), store.Options{FS: opts.FS, Fault: func(err error) {
		c.warn("derived: cannot maintain the index", err)
	}})
	if err != nil {
		return nil, err
	}
	c.index = index
	return c, nil
}

// Close closes the index. It does not end the leases: see [Tx.Leave].
func (c *Catalog) Close() error { return c.index.Close() }

// View runs fn on the catalog as it is now.
func (c *Catalog) View(fn func(*View) error) (Todo, error) {
	err := c.index.View(func(kv *store.Tx) error {
		v := &View{kv: kv}
		if !v.load() {
			return ErrNeedsUpdate
		}
		err := fn(v)
		if v.err != nil {
			return v.err
		}
		c.noteStats(v.Stats())
		return err
	})
	if errors.Is(err, errs.Corrupt) {
		err = ErrNeedsUpdate
	}
	return Todo{Warnings: c.takeWarnings()}, err
}

// Update runs fn as one atomic change, which is committed if fn returns nil. If the index proves
// damaged, fn runs again on an empty one. After an error the Todo has only warnings.
func (c *Catalog) Update(fn func(*Tx) error) (Todo, error) {
	todo, err := c.attempt(fn, false)
	if errors.Is(err, store.ErrDamaged) {
		todo, err = c.attempt(fn, errors.Is(err, errInconsistent))
	}
	todo.Warnings = append(c.takeWarnings(), todo.Warnings...)
	return todo, err
}

// attempt runs fn once. With distrust it takes the index for lost.
func (c *Catalog) attempt(fn func(*Tx) error, distrust bool) (Todo, error) {
	t := &c.tx
	*t = Tx{cat: c, View: View{coder: t.coder}}
	err := c.index.Update(func(kv *store.Tx) error {
		t.kv, t.now = kv, time.Now()
		return t.run(fn, distrust)
	})
	if err != nil {
		return Todo{}, err
	}
	return c.committed(t), nil
}

// committed brings the catalog's memory up to date with t, and returns what is left to do.
func (c *Catalog) committed(t *Tx) Todo {
	c.mu.Lock()
	defer c.mu.Unlock()
	todo := t.todo
	for _, id := range t.granted {
		c.leases[id] = lease{handles: c.leases[id].handles + 1, epoch: t.epoch}
	}
	for _, number := range t.trash {
		c.trash[File{t.epoch, number}] = true
	}
	if len(t.trash) > 0 || t.retryTrash {
		todo.Trash = slices.Collect(maps.Keys(c.trash))
	}
	todo.NextFile = t.nextFile
	todo.Trim = t.batchFull()
	todo.Lost = todo.Lost || c.epoch != 0 && c.epoch != t.epoch
	todo.Tidy = todo.Tidy || todo.Lost
	c.trashListed, c.epoch, c.stats = t.trashListed, t.epoch, t.Stats()
	return todo
}

// Verify reads every byte of the index. The next Update reports any damage that it found.
func (c *Catalog) Verify() error {
	if err := c.index.Verify(); !errors.Is(err, store.ErrDamaged) {
		return err
	}
	return nil
}

// LastStats returns the statistics as of the last transaction.
func (c *Catalog) LastStats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stats
}

func (c *Catalog) noteStats(s Stats) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats = s
}

// warn queues a warning that holds whether or not the transaction commits.
func (c *Catalog) warn(message string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.warnings = append(c.warnings, Warning{message, err})
}

func (c *Catalog) takeWarnings() []Warning {
	c.mu.Lock()
	defer c.mu.Unlock()
	warnings := c.warnings
	c.warnings = nil
	return warnings
}
