package derived

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/derived/internal/stall"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// A directory is the cache on this machine: the catalog, which says what there is, and the blobs,
// which hold it. It runs the catalog's transactions, and then does what they leave to be done.
//
// Lock order: Handle.mu, updater.turn, the index's lock, loads.mu or pending.mu, then the leaves of
// other packages. The log's handler is the user's code, so nothing is logged under turn.
type directory struct {
	root    string // the formatFolder
	fs      vfs.FS
	log     *warn.Logger
	life    *lifetime
	session *session.Session
	catalog *catalog.Catalog
	blobs   *blobs.Store

	updater *updater

	gauge   diskGauge
	cramped backoff      // of making room for the index
	saves   atomic.Int64 // through this Cache
	untidy  atomic.Bool  // a failure may have left something for the next tidying

	indexDamaged, indexEmptied atomic.Bool // since the last Verify
}

func openDirectory(fsys vfs.FS, root string, zstd *zstdpool.Pool, opts Options) (*directory, error) {
	d := &directory{root: root, fs: fsys, log: warn.New(opts.Logger), life: newLifetime()}
	d.session = session.New(fsys, filepath.Join(root, "tmp"), d.log)
	d.blobs = blobs.New(fsys, filepath.Join(root, "blobs"), d.session, zstd)
	var err error
	d.catalog, err = catalog.Open(catalog.Options{
		FS: fsys, Dir: root, Session: d.session, Grace: opts.PathGrace, Boot: vfs.Boot(), HasContent: d.blobs.HasContent,
	})
	d.updater = &updater{catalog: d.catalog, life: d.life, turn: make(chan struct{}, 1)}
	return d, err
}

// start joins the other sessions, and clears up after those that have died. A cache that cannot be
// written for now can still be read, so that is no failure.
func (d *directory) start() error {
	if err := d.catalog.NotShared(); err != nil {
		d.session.Refuse(err)
		d.warn(catalog.WarnNotShared, err)
		return nil
	}
	if d.session.Join() == nil && d.isTidy() {
		return nil
	}
	_, err := d.tidy(context.Background(), briefly)
	switch {
	case err == nil:
	case errors.Is(err, stall.Err), vfs.IsFull(err):
		d.warn(warnUnrecorded, err)
	case vfs.IsReadOnly(err):
		if info, statErr := d.fs.Stat(filepath.Dir(d.root)); statErr != nil || !info.IsDir() {
			return err
		}
		d.warn(warnUnrecorded, err)
	default:
		// What is fatal is a folder in which not even an empty transaction works.
		if err := d.updateBriefly(func(*catalog.Tx) error { return d.session.Join() }); err != nil {
			return err
		}
		d.warn(warnUntidy, err)
	}
	return nil
}

// close follows the end of d.life. Whatever a failure here leaves undone, the next Open does.
func (d *directory) close() error {
	d.blobs.Close()
	if !d.updater.leaveByVisit() {
		d.warn(warnUnrecorded, d.leaveByUpdate())
	}
	err := d.catalog.Close()
	d.updater.drain() // which needs its temporary file until it ends
	d.session.RemoveTemps()
	if d.untidy.Load() || !d.catalog.Bin.Empty() || d.catalog.Bin.Listed() {
		return errors.Join(err, d.session.Abandon())
	}
	return errors.Join(err, d.session.Leave())
}

func (d *directory) leaveByUpdate() error {
	d.updater.pending.resume()
	leave := change{patience: briefly, closing: true, fn: func(tx *catalog.Tx) error {
		tx.Leave()
		return nil
	}}
	for {
		todo, err := d.updater.run(context.Background(), leave)
		d.followUp(todo)
		// Each commit takes one batch of uses. The last one strikes off the files that have gone.
		more := d.updater.pending.hasUses() || d.catalog.Bin.Listed() && d.catalog.Bin.Empty()
		if err != nil || !more {
			return err
		}
	}
}

// view runs fn on a read-only view of the catalog. It may run fn again.
func (d *directory) view(fn func(*catalog.View) error) error {
	if d.life.ended() {
		return ErrClosed
	}
	todo, err := d.catalog.View(fn)
	d.followUp(todo)
	if !errors.Is(err, catalog.ErrNeedsUpdate) {
		return err
	}
	// A reader waits for nobody. If this fails, the view is the best that there is without it.
	_ = d.trim(noWait, change{}, catalog.ID{})
	return d.viewAsIs(fn)
}

// viewAsIs is like view, but never attempts an update.
func (d *directory) viewAsIs(fn func(*catalog.View) error) error {
	todo, err := d.catalog.ViewAsIs(fn)
	d.followUp(todo)
	return err
}

// followUp does what a transaction has left to be done outside the locks, apart from trimming.
func (d *directory) followUp(todo catalog.Todo) {
	for _, w := range todo.Warnings {
		d.warn(w.Message, w.Err)
	}
	if todo.Emptied {
		d.indexEmptied.Store(true)
	}
	if todo.Damaged {
		d.indexDamaged.Store(true)
		d.warn("derived: the index was damaged or deleted, so objects may have been lost", wrap("open", filepath.Dir(d.root), ErrCorrupt))
	}
	for _, f := range todo.Trash {
		_, err := d.blobs.Delete(blobs.File(f), todo.NextFile)
		if err == nil {
			d.catalog.Bin.Deleted(f)
		} else if !errors.Is(err, blobs.ErrPinned) {
			d.warn("derived: cannot delete an evicted file", err)
		}
	}
	if todo.Tidy {
		d.tidyOrWarn()
	}
}

// The warnings that are given in more than one place.
const (
	warnUnrecorded = catalog.WarnUnwritable
	warnUntidy     = "derived: cannot clear away abandoned files"
)

// warn logs err, if any, as a fault that the cache can live with.
func (d *directory) warn(message string, err error) {
	if errors.Is(err, catalog.ErrNotShared) {
		message = catalog.WarnNotShared
	}
	if err != nil && !errors.Is(err, ErrClosed) {
		d.log.Once(message, err)
	}
}
