package derived

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/vfs"
)

// How long an update waits for a lock whose holder makes no progress: one that is stopped, say.
const (
	briefly   = 250 * time.Millisecond // for work that can be done without, or later
	patiently = 10 * time.Second       // for a call that has no context, and for a build
	forever   = time.Duration(math.MaxInt64)

	// waitStep is how long an update waits between looks at the others' progress.
	waitStep = 50 * time.Millisecond
)

var errStalled = errors.New("another process holds the cache's lock and makes no progress; it may be stopped")

// errBusy means that one step of waiting has not brought the lock.
var errBusy = errors.New("the lock is busy")

// noWait is a context that has ended. With it an update takes only a lock that is free.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// A change is a transaction, and how to run it.
type change struct {
	fn       func(*catalog.Tx) error // may be run again
	then     func()                  // if set, follows the commit before any later update of this Cache
	patience time.Duration
	mode     catalog.Mode
	insists  bool // the user asked for it, so on a full disk it may cost exactness: see applyOnFullDisk
	last     bool // it is part of Close
}

// update runs fn as a transaction, for a call that has no context. It may run fn again.
func (d *directory) update(fn func(*catalog.Tx) error) error {
	_, err := d.apply(context.Background(), change{fn: fn, patience: patiently})
	return err
}

// updateBriefly is update for what is not worth a long wait.
func (d *directory) updateBriefly(fn func(*catalog.Tx) error) error {
	return d.full.try(func() error {
		_, err := d.apply(context.Background(), change{fn: fn, patience: briefly})
		return err
	})
}

// apply runs a change and does what that leaves to be done. It returns the Todo, of which only Trim
// is left for the caller.
func (d *directory) apply(ctx context.Context, c change) (catalog.Todo, error) {
	todo, err := d.run(ctx, c)
	d.followUp(todo)
	if vfs.IsFull(err) && (c.insists || c.mode&catalog.Freeing != 0) {
		return d.applyOnFullDisk(ctx, c)
	}
	return todo, err
}

// run waits for the locks and commits a change. It waits for as long as others are committing, so
// a cache that is merely busy stays exact. It gives up when ctx ends, or when nobody has committed
// for the length of the change's patience.
func (d *directory) run(ctx context.Context, c change) (catalog.Todo, error) {
	todo, err := d.try(noWait, c)
	for waited := false; errors.Is(err, errBusy); waited = true {
		d.followUp(todo)
		if err := ctx.Err(); err != nil {
			return catalog.Todo{}, err
		}
		if (waited || d.stall.suspected()) && d.stall.observe(d.progress()) >= c.patience {
			return catalog.Todo{}, errStalled
		}
		step, cancel := context.WithTimeout(ctx, waitStep)
		todo, err = d.try(step, c)
		cancel()
	}
	return todo, err
}

// try commits a change, or returns errBusy if it does not get the locks before wait ends.
func (d *directory) try(wait context.Context, c change) (catalog.Todo, error) {
	if !c.last && d.life.ended() {
		return catalog.Todo{}, ErrClosed
	}
	if !d.takeTurn(wait) {
		return catalog.Todo{}, errBusy
	}
	defer func() { <-d.turn }()
	if !c.last && d.life.ended() {
		return catalog.Todo{}, ErrClosed
	}

	var carried batch
	var fnErr error
	todo, err := d.catalog.Update(wait, c.mode, func(tx *catalog.Tx) error {
		d.stall.clear()
		complete := d.pending.write(tx, &carried)
		if complete {
			tx.Eviction.Expire() // which must know of every use
		}
		fnErr = c.fn(tx)
		return fnErr
	})
	busy := fnErr == nil && wait.Err() != nil && errors.Is(err, wait.Err())
	d.pending.settle(&carried, err == nil, err != nil && fnErr == nil && !busy)
	if busy {
		return todo, errBusy
	}
	if err == nil {
		d.full.clear()
	}
	if todo.Written != nil {
		d.onWrite(*todo.Written)
	}
	if err == nil && c.then != nil {
		c.then()
	}
	return todo, err
}

func (d *directory) takeTurn(wait context.Context) bool {
	select {
	case d.turn <- struct{}{}:
		return true
	default:
	}
	if wait.Err() != nil {
		return false
	}
	select {
	case d.turn <- struct{}{}:
		return true
	case <-wait.Done():
		return false
	}
}

// progress returns a number that changes as processes commit.
func (d *directory) progress() (mark uint64) {
	_ = d.viewAsIs(func(v *catalog.View) error { // an index that cannot be read makes no progress
		mark = v.Progress()
		return nil
	})
	return mark
}
