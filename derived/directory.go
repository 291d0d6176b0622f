package derived

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// A directory is the cache on this machine: the catalog, which says what there is, and the blobs,
// which hold it. It runs the catalog's transactions, and then does what they leave to be done.
//
// Lock order: Handle.mu, directory.turn, the index's lock, loads.mu or pending.mu, then the leaves of
// other packages. The log's handler is the user's code, so nothing is logged under turn.
type directory struct {
	root    string // the formatFolder
	fs      vfs.FS
	log     *warn.Logger
	life    *lifetime
	session *session.Session
	catalog *catalog.Catalog
	blobs   *blobs.Store

	// turn is held over an update and over the steps that must follow commits in their order.
	turn    chan struct{} // of capacity one, so that a wait for it can end
	stall   stall
	full    backoff
	onWrite func(catalog.Slot) // is such a step, for each save or removal

	pending pending
	saves   atomic.Int64 // through this Cache
	untidy  atomic.Bool  // a failure may have left something for the next tidying

	indexDamaged, indexEmptied atomic.Bool // since the last Verify
}

func openDirectory(fsys vfs.FS, root string, zstd *zstdpool.Pool, opts Options) (*directory, error) {
	d := &directory{root: root, fs: fsys, log: warn.New(opts.Logger), life: newLifetime(), turn: make(chan struct{}, 1)}
	d.session = session.New(fsys, filepath.Join(root, "tmp"), d.log)
	d.blobs = blobs.New(fsys, filepath.Join(root, "blobs"), d.session, zstd)
	var err error
	d.catalog, err = catalog.Open(catalog.Options{
		FS: fsys, Dir: root, Session: d.session, Grace: opts.PathGrace, Boot: vfs.Boot(), HasContent: d.blobs.HasContent,
	})
	return d, err
}

// start joins the other sessions, and clears up after those that have died. A cache that cannot be
// written for now can still be read, so that is no failure.
func (d *directory) start() error {
	if d.session.Join() == nil && d.isTidy() {
		return nil
	}
	_, err := d.tidy(context.Background(), briefly)
	switch {
	case err == nil:
	case errors.Is(err, errStalled), vfs.IsFull(err):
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
	if !d.leaveByVisit() {
		d.warn(warnUnrecorded, d.leaveByUpdate())
	}
	err := d.catalog.Close()
	d.turn <- struct{}{} // an update that was under way needs its temporary file until it ends
	<-d.turn
	d.session.RemoveTemps()
	if d.untidy.Load() || !d.catalog.Bin.Empty() || d.catalog.Bin.Listed() {
		return errors.Join(err, d.session.Abandon())
	}
	return errors.Join(err, d.session.Leave())
}

// leaveByVisit ends the session's leases without a transaction, and reports whether it could.
func (d *directory) leaveByVisit() bool {
	if !d.pending.isEmpty() || !d.takeTurn(noWait) { // an update that is under way may take a lease
		return false
	}
	defer func() { <-d.turn }()
	return d.visit((*catalog.Visit).Leave)
}

func (d *directory) leaveByUpdate() error {
	d.pending.resume()
	leave := change{patience: briefly, last: true, fn: func(tx *catalog.Tx) error {
		tx.Leave()
		return nil
	}}
	for {
		todo, err := d.run(context.Background(), leave)
		d.followUp(todo)
		// Each commit takes one batch of uses. The last one strikes off the files that have gone.
		if bin := &d.catalog.Bin; err != nil || !d.pending.hasUses() && !(bin.Listed() && bin.Empty()) {
			return err
		}
	}
}

// visit runs fn as a [catalog.Visit], and reports false if the work needs an update instead. That is
// also so while accesses wait for an update, which must come first in the order.
func (d *directory) visit(fn func(*catalog.Visit) error) bool {
	return !d.pending.hasWork() && !d.stall.suspected() && d.catalog.Visit(fn)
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
	// If this fails, the view is the best that there is without it.
	_ = d.trim(context.Background(), change{patience: briefly}, catalog.ID{})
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
	if err != nil && !errors.Is(err, ErrClosed) {
		d.log.Once(message, err)
	}
}
