package derived

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/stall"
)

// How long an update waits for a lock whose holder makes no progress: one that is stopped, say.
const (
	briefly   = 250 * time.Millisecond // for work that can be done without, or later
	patiently = 10 * time.Second       // for a call that has no context, and for a build
	forever   = stall.Forever

	// waitStep is how long an update waits between looks at the others' progress.
	waitStep = 50 * time.Millisecond
)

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
	urgent   bool // on a full disk it is worth some loss: see directory.applyOnFullDisk
	closing  bool // it is part of Close
}

// An updater gets a Cache's changes into the catalog. It has them take turns, waits for the lock, and
// sends along whatever is pending. It leaves each Todo to its caller.
type updater struct {
	catalog *catalog.Catalog
	life    *lifetime
	onWrite func(catalog.Slot) // follows each save or removal, during its turn

	// turn is held over an update and over the steps that must follow commits in their order.
	turn    chan struct{} // of capacity one, so that a wait for it can end
	working atomic.Bool   // the holder of the turn has got the lock, so it is not kept waiting
	stall   stall.Watch
	full    backoff
	pending pending
}

// visit runs fn as a [catalog.Visit], and reports false if the work needs an update instead. That is
// also so while accesses are pending, which must come first in the order.
func (u *updater) visit(fn func(*catalog.Visit) error) bool {
	return !u.pending.hasWork() && !u.stall.Suspected() && u.catalog.Visit(fn)
}

// visitAnyway is visit for when an update has failed: see [catalog.Catalog.VisitAnyway].
func (u *updater) visitAnyway(fn func(*catalog.Visit) error) bool {
	return !u.pending.hasWork() && u.catalog.VisitAnyway(fn)
}

// run waits for the locks and commits a change. It waits for as long as others are committing, so
// a cache that is merely busy stays exact. It gives up when ctx ends, or when nobody has committed
// for the length of the change's patience.
func (u *updater) run(ctx context.Context, c change) (catalog.Todo, error) {
	todo, err := u.try(noWait, c)
	for waited := false; errors.Is(err, errBusy); waited = true {
		if err := ctx.Err(); err != nil {
			return todo, err
		}
		if (waited || u.stall.Suspected()) && !u.working.Load() && u.stall.Observe(u.catalog.Progress()) >= c.patience {
			return todo, stall.Err
		}
		step, cancel := context.WithTimeout(ctx, waitStep)
		earlier := todo
		todo, err = u.try(step, c)
		todo.Merge(earlier)
		cancel()
	}
	return todo, err
}

// try commits a change, or returns errBusy if it does not get the locks before wait ends.
func (u *updater) try(wait context.Context, c change) (catalog.Todo, error) {
	if !c.closing && u.life.ended() {
		return catalog.Todo{}, ErrClosed
	}
	if !u.takeTurn(wait) {
		return catalog.Todo{}, errBusy
	}
	defer u.endTurn()
	if !c.closing && u.life.ended() {
		return catalog.Todo{}, ErrClosed
	}

	var carried batch
	var fnErr error
	todo, err := u.catalog.Update(wait, c.mode, func(tx *catalog.Tx) error {
		u.working.Store(true)
		u.stall.Clear()
		complete := u.pending.write(tx, &carried)
		if complete {
			tx.Eviction.Expire() // which must know of every use
		}
		fnErr = c.fn(tx)
		return fnErr
	})
	busy := fnErr == nil && wait.Err() != nil && errors.Is(err, wait.Err())
	u.pending.settle(&carried, err == nil, err != nil && fnErr == nil && !busy)
	if busy {
		return todo, errBusy
	}
	if err == nil {
		u.full.clear()
	}
	if todo.Written != nil {
		u.onWrite(*todo.Written)
	}
	if err == nil && c.then != nil {
		c.then()
	}
	return todo, err
}

func (u *updater) takeTurn(wait context.Context) bool {
	select {
	case u.turn <- struct{}{}:
		return true
	default:
	}
	if wait.Err() != nil {
		return false
	}
	select {
	case u.turn <- struct{}{}:
		return true
	case <-wait.Done():
		return false
	}
}

func (u *updater) endTurn() {
	u.working.Store(false)
	<-u.turn
}

// leaveByVisit ends the session's leases without a transaction, and reports whether it could.
func (u *updater) leaveByVisit() bool {
	if !u.pending.isEmpty() || !u.takeTurn(noWait) { // an update that is under way may take a lease
		return false
	}
	defer u.endTurn()
	return u.visit((*catalog.Visit).Leave)
}

// drain returns once the update that is under way, if any, has ended.
func (u *updater) drain() {
	u.takeTurn(context.Background())
	u.endTurn()
}
