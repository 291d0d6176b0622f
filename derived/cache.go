package derived

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/tier"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// formatFolder holds all of this format's files. A later format gets a folder beside it, and
// nothing else in the user's directory is ever touched.
const formatFolder = "derived-v1"

// A Cache is an open cache directory. It is safe for concurrent use, and any number of Caches,
// in any processes of one machine, may have the same directory open.
type Cache struct {
	dir     string // as the user knows it, made absolute
	root    string // its formatFolder
	blobs   string
	grace   time.Duration
	fs      vfs.FS
	log     *warn.Logger
	index   *store.Store
	session *session
	remote  *tier.Tier // nil if there is none

	life      context.Context // ends when Close begins
	end       context.CancelFunc
	closeOnce sync.Once

	builds, fetches flight.Group[slot, *Handle]

	// Not global, since their channels must not pass between testing/synctest bubbles.
	compressors, decompressors sync.Pool

	// Lock order: Handle.mu, uploadOrder, mu, the index's lock, then the leaves.
	uploadOrder sync.Mutex // makes objects reach remote in the order of their commits

	mu        sync.Mutex // held over each transaction
	txn       txn        // reused by each
	last      state      // as of the last one
	leases    map[ID]lease
	claims    map[slot]string // builds that later callers may join, by their claims
	trash     map[fileID]bool // given up, and not yet deleted
	listed    bool            // tableTrash has an entry for this session
	counted   tier.Stats      // the part of remote's counters that is in the index
	saves     int
	indexLost bool // since the last Verify

	// What unlock is to do.
	faults           []fault
	trashed, tidyDue bool
}

// A fault is a warning that waits for the lock to be released.
type fault struct {
	message string
	err     error
}

// Open opens the cache in dir, and creates it if there is none. It takes about the same time
// however many objects the cache holds.
//
// The directory must be on a local file system, and writable, since even a hit is recorded.
// Whoever can write to it decides what the cache returns, and whoever can read it can read every
// object, whatever the object's Mode.
func Open(dir string, opts Options) (*Cache, error) {
	c, err := open(vfs.OS, dir, opts)
	return c, wrap("open", dir, err)
}

func open(fsys vfs.FS, dir string, opts Options) (*Cache, error) {
	switch {
	case dir == "":
		return nil, errs.Because(ErrInvalid, "dir is empty")
	case opts.PathGrace < 0:
		return nil, errs.Because(ErrInvalid, "Options.PathGrace is negative")
	case opts.RemoteReadOnly && opts.Remote == nil:
		return nil, errs.Because(ErrInvalid, "Options.RemoteReadOnly is set without Options.Remote")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	root := filepath.Join(dir, formatFolder)
	c := &Cache{
		dir: dir, root: root, blobs: filepath.Join(root, "blobs"),
		grace: opts.PathGrace, fs: fsys, log: warn.New(opts.Logger),
		session: newSession(filepath.Join(root, "tmp")),
		leases:  make(map[ID]lease), claims: make(map[slot]string), trash: make(map[fileID]bool),
	}
	c.compressors.New, c.decompressors.New = newCompressor, newDecompressor
	c.life, c.end = context.WithCancel(context.Background())
	for _, g := range []*flight.Group[slot, *Handle]{&c.builds, &c.fetches} {
		g.Share, g.Release, g.Log = c.share, (*Handle).release, c.log
	}
	c.index, err = store.Open(filepath.Join(root, "index"), store.Options{FS: fsys, Fault: func(err error) {
		c.surviveLocked("derived: cannot maintain the index", err)
	}})
	if err != nil {
		return nil, err
	}
	c.remote = tier.New(tier.Options{
		Remote: opts.Remote, ReadOnly: opts.RemoteReadOnly, Dir: filepath.Join(root, "remote"), Logger: opts.Logger,
	})
	if _, err := c.tidy(); err != nil {
		// Only a failure to join is fatal.
		if err := c.update((*txn).join); err != nil {
			_ = c.Close() // it can only repeat the error
			return nil, err
		}
		c.survive("derived: cannot clear away abandoned files", err)
	}
	return c, nil
}

// Close ends the leases of all handles, cancels the contexts of builds and fetches, and waits a
// bounded time for uploads to [Options.Remote]. It may be called again, and during other calls,
// which then finish or return [ErrClosed].
//
// A process that exits without Close loses nothing but its pending uploads.
func (c *Cache) Close() error {
	var err error
	c.closeOnce.Do(func() { err = c.shutDown() })
	return wrap("close", c.dir, err)
}

func (c *Cache) shutDown() error {
	c.end()
	c.remote.Close()
	c.mu.Lock()
	// Whatever a failure here leaves undone, the next Open does.
	c.surviveLocked("derived: cannot end a lease", c.updateLocked(func(t *txn) error {
		t.endLeases(c.session.id)
		t.collect()
		return nil
	}))
	c.trashed = len(c.trash) > 0
	c.unlock()
	for _, path := range c.session.leftovers() {
		c.removeTemp(path)
	}

	c.mu.Lock()
	defer c.unlock()
	var err error
	if lock := c.session.lock; lock != nil {
		c.surviveLocked("derived: cannot remove a temporary file", c.fs.Remove(c.session.lockPath(c.session.id)))
		err = errors.Join(lock.Unlock(), lock.Close())
	}
	return errors.Join(err, c.index.Close())
}

func (c *Cache) isClosed() bool { return c.life.Err() != nil }

// ready returns the reason, if any, why a call should not begin or go on.
func (c *Cache) ready(ctx context.Context) error {
	if c.isClosed() {
		return ErrClosed
	}
	return ctx.Err()
}

// orClosed returns ErrClosed for any error once Close has begun, which takes temporary files and
// leases from under the calls in progress.
func (c *Cache) orClosed(err error) error {
	if err != nil && c.isClosed() {
		return ErrClosed
	}
	return err
}

// survive logs err, if any, as a fault that the cache can live with. The caller holds no lock.
func (c *Cache) survive(message string, err error) {
	if err != nil && !errors.Is(err, ErrClosed) {
		c.log.Once(message, err)
	}
}

func (c *Cache) surviveLocked(message string, err error) {
	if err != nil {
		c.faults = append(c.faults, fault{message, err})
	}
}
