package store

import (
	"errors"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/stripe"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// The errors that callers tell apart.
var (
	ErrDamaged = errs.Corrupt
	ErrClosed  = errs.Closed
	ErrNewer   = errors.New("written by a newer version of larder")
	ErrSchema  = errors.New("written with other key or value types")
)

// Options configures a [Store] or a [Cache].
type Options struct {
	// FS defaults to [vfs.OS].
	FS vfs.FS
	// Fault, if set, hears of the faults that no call returns. It runs under
	// none of this package's locks.
	Fault func(error)
}

// A config is what never changes about a core.
type config struct {
	Options
	dir        string
	base       string // where the bottom is published, or ""
	schema     table.Schema
	readOnly   bool
	allOrNone  bool // damage drops the layers above it too
	bulkLoads  bool // may use a key filter, and fold in the background
	maxJournal int
}

// A core is what a Store and a Cache have in common.
type core struct {
	config
	view     atomic.Pointer[view]     // nil once closed; replaced under mu
	readers  [2]stripe.Counter        // lock-free readers in progress, by view.phase
	pending  atomic.Bool              // there is a chore to do or a fault to report
	idleLock atomic.Pointer[fileLock] // the "lock" file, open but not held

	mu       sync.Mutex
	disk     []*layer         // the sound layers of the manifest, newest first
	epoch    uint64           // the manifest's, or 0 if that does not list exactly disk
	head     *layer           // the journal to append to; nil means load first
	overlay  *layer           // writes that a Cache could not put on disk, or nil
	damaged  map[uint64]error // layers found damaged, until the manifest drops them
	filter   *keyFilter       // nil until a bulk load
	live     *fileLock
	written  int // bytes appended by this process, up to maxJournal
	setbacks int // times in a row that another writer has abandoned this one's record
	chore    foldKind
	faults   []error
	folding  chan struct{} // closed when the background fold ends; nil if there is none
	unswept  bool          // the manifest has changed under the current hold of the "lock" file
}

// A view is an immutable stack of layers, newest first.
type view struct {
	layers []*layer
	phase  int // differs from the previous view's
}

func (c *core) init(cfg config) {
	if cfg.FS == nil {
		cfg.FS = vfs.OS
	}
	c.config = cfg
	c.view.Store(new(view))
}

func (c *config) path(name string) string { return filepath.Join(c.dir, name) }

func (c *core) closed() bool { return c.view.Load() == nil }

// publishLocked makes disk, whose references it takes over, the current layers.
func (c *core) publishLocked(disk []*layer) {
	next := &view{layers: disk, phase: c.view.Load().phase ^ 1}
	if c.overlay != nil {
		next.layers = append([]*layer{c.overlay}, disk...)
	}
	c.swapLocked(next, disk)
}

// swapLocked lets go of the old view once its last reader has left. Readers
// never block while they are counted, so the wait is short.
func (c *core) swapLocked(next *view, disk []*layer) {
	old := c.view.Swap(next)
	for c.readers[old.phase].Sum() != 0 {
		runtime.Gosched()
	}
	release(c.disk)
	c.disk = disk
}

// Close releases the files, and cuts short any fold. It may be repeated.
func (c *core) Close() error {
	c.mu.Lock()
	if !c.closed() {
		c.swapLocked(nil, nil)
	}
	live, folding := c.live, c.folding
	c.head, c.overlay, c.filter, c.live = nil, nil, nil, nil
	c.mu.Unlock()
	if folding != nil {
		<-folding
	}
	c.closeIdleLock()
	if live != nil {
		c.touch()
		live.unlock()
	}
	return nil
}

// faultLocked queues err for report.
func (c *core) faultLocked(err error) {
	c.faults = append(c.faults, err)
	c.pending.Store(true)
}

func (c *core) fault(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.faultLocked(err)
}

func (c *core) report() {
	if !c.pending.Load() {
		return
	}
	c.mu.Lock()
	faults := c.faults
	c.faults = nil
	c.pending.Store(c.chore != foldNothing)
	c.mu.Unlock()
	for _, err := range faults {
		if c.Fault != nil {
			c.Fault(err)
		}
	}
}
