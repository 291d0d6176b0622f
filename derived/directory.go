package derived

import (
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// A directory is the cache on this machine: the catalog, which says what there is, and the blobs,
// which hold it. It runs the catalog's transactions, and then does what they leave to be done.
//
// Lock order: Handle.mu, directory.turn, the index's lock, then the leaves. The log's handler is the
// user's code, so nothing is logged under turn.
type directory struct {
	root    string // the formatFolder
	fs      vfs.FS
	log     *warn.Logger
	life    *lifetime
	session *session.Session
	catalog *catalog.Catalog
	blobs   *blobs.Store

	// turn is held over an update and over the steps that must follow commits in their order.
	turn    sync.Mutex
	onWrite func(catalog.Slot) // is such a step, for each save or removal

	counters  counters
	saves     atomic.Int64 // through this Cache
	indexLost atomic.Bool  // since the last Verify
}

func openDirectory(fsys vfs.FS, root string, zstd *zstdpool.Pool, opts Options) (*directory, error) {
	d := &directory{root: root, fs: fsys, log: warn.New(opts.Logger), life: newLifetime()}
	d.session = session.New(fsys, filepath.Join(root, "tmp"), d.log)
	d.blobs = blobs.New(fsys, filepath.Join(root, "blobs"), d.session, zstd)
	var err error
	d.catalog, err = catalog.Open(catalog.Options{
		FS: fsys, Dir: root, Session: d.session, Grace: opts.PathGrace, Boot: platform.Boot(), HasContent: d.blobs.HasContent,
	})
	return d, err
}

// start joins the other sessions, and clears up after those that have died.
func (d *directory) start() error {
	_, untidy := d.tidy()
	if untidy == nil {
		return nil
	}
	// Only a failure to join is fatal.
	if err := d.update(func(*catalog.Tx) error { return d.session.Join() }); err != nil {
		return err
	}
	d.warn(warnUntidy, untidy)
	return nil
}

// close follows the end of d.life. Whatever a failure here leaves undone, the next Open does.
func (d *directory) close() error {
	d.turn.Lock()
	todo, err := d.commit(func(tx *catalog.Tx) error {
		tx.Leave()
		return nil
	})
	d.turn.Unlock()
	d.warn(warnLease, err)
	d.followUp(todo)
	d.session.RemoveTemps()
	return errors.Join(d.session.Leave(), d.catalog.Close())
}

// view runs fn on a read-only view of the catalog. It may run fn again.
func (d *directory) view(fn func(*catalog.View) error) error {
	if d.life.ended() {
		return ErrClosed
	}
	todo, err := d.catalog.View(fn)
	d.followUp(todo)
	if errors.Is(err, catalog.ErrNeedsUpdate) {
		return d.update(func(tx *catalog.Tx) error { return fn(&tx.View) })
	}
	return err
}

// update runs fn as a transaction, and does what that leaves to be done. It may run fn again.
func (d *directory) update(fn func(*catalog.Tx) error) error {
	_, err := d.updateThen(fn, nil)
	return err
}

// updateThen is like update, but after a commit it calls then, if not nil, before any later update
// of this Cache begins. It returns the Todo, of which only Trim is still to be done.
func (d *directory) updateThen(fn func(*catalog.Tx) error, then func()) (catalog.Todo, error) {
	d.turn.Lock()
	if d.life.ended() {
		d.turn.Unlock()
		return catalog.Todo{}, ErrClosed
	}
	todo, err := d.commit(fn)
	if todo.Written != nil {
		d.onWrite(*todo.Written)
	}
	if err == nil && then != nil {
		then()
	}
	d.turn.Unlock()
	d.followUp(todo)
	return todo, err
}

// commit runs fn, together with the counts that wait for a transaction. The caller holds d.turn.
func (d *directory) commit(fn func(*catalog.Tx) error) (catalog.Todo, error) {
	pending := d.counters.pending()
	todo, err := d.catalog.Update(func(tx *catalog.Tx) error {
		tx.Count(pending)
		return fn(tx)
	})
	if err == nil {
		d.counters.committed(pending)
	}
	return todo, err
}

// updateToFree is update for a transaction whose purpose is to give up objects. If the disk is too
// full to record that, it deletes their files first. Should the commit still fail, they are misses.
func (d *directory) updateToFree(fn func(*catalog.Tx) error) (catalog.Todo, error) {
	todo, err := d.updateThen(fn, nil)
	if !vfs.IsFull(err) {
		return todo, err
	}
	return d.updateThen(func(tx *catalog.Tx) error {
		if err := errors.Join(fn(tx), tx.Err()); err != nil {
			return err
		}
		for _, f := range tx.Trash() {
			_, _ = d.blobs.Delete(blobs.File(f), 0) // followUp tries again
		}
		return nil
	}, nil)
}

// followUp does what a transaction has left to be done outside the locks, apart from trimming.
func (d *directory) followUp(todo catalog.Todo) {
	for _, w := range todo.Warnings {
		d.warn(w.Message, w.Err)
	}
	if todo.Lost {
		d.indexLost.Store(true)
		d.warn("derived: the index was damaged or deleted, so the cache has been emptied", wrap("open", filepath.Dir(d.root), ErrCorrupt))
	}
	for _, f := range todo.Trash {
		if _, err := d.blobs.Delete(blobs.File(f), todo.NextFile); err != nil {
			d.warn("derived: cannot delete an evicted file", err)
			continue
		}
		d.catalog.Deleted(f)
	}
	if todo.Tidy {
		d.tidyOrWarn()
	}
}

// trim takes the remaining steps of a long eviction. It spares the object that they make room for,
// if any.
func (d *directory) trim(spared catalog.ID) error {
	for more := true; more; {
		_, err := d.updateToFree(func(tx *catalog.Tx) error {
			tx.Trim(spared)
			more = tx.Trimming()
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// The warnings that are given in more than one place.
const (
	warnLease  = "derived: cannot end a lease"
	warnUntidy = "derived: cannot clear away abandoned files"
)

// warn logs err, if any, as a fault that the cache can live with.
func (d *directory) warn(message string, err error) {
	if err != nil && !errors.Is(err, ErrClosed) {
		d.log.Once(message, err)
	}
}
