package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/vfs"
)

const (
	// compactPatience is how long a compaction waits for the "lock" file, plus as
	// long as it has worked. Its holder may be stopped, and the next can try again.
	compactPatience = 100 * time.Millisecond

	// While another process has the turn, a writer merges the sealed journals once there
	// are maxBacklog, and the runs too once there are maxLayers.
	maxBacklog = 6
	maxLayers  = 24
)

var errInputsGone = errors.New("the layers changed during the compaction")

// A compactor merges layers into runs. It holds stack.mu only to choose them and
// to commit, so readers and writers go on meanwhile.
//
// Journals lie above runs, so a long merge that took some would keep all later ones
// from being merged until it had ended. A compaction therefore has two steps: the
// journals, with the runs if that is quick, and then the runs that are left. Each
// merge takes only layers above those that others in this process are merging.
type compactor struct {
	stack  *stack
	editor *editor
	tasks  *taskGroup
	budget *budget // nil if the store's size has no limit
	turn   turn

	due        atomic.Int32                  // the scope that has been scheduled; raised under stack.mu
	opening    atomic.Pointer[chan struct{}] // closed when an opener's merge has ended
	roomWanted atomic.Int64                  // the size of the last merge's inputs, if it found the disk full

	// runs is held by a compaction that may need all the layers, and shared by other merges of runs.
	runs sync.RWMutex
	// journals is held during a first step.
	journals sync.Mutex
}

// compact merges layers into one run, unless another process is compacting and the work
// can be left to that one.
func (c *compactor) compact(s scope) (err error) {
	if c.stack.closed.Load() {
		return ErrClosed
	}
	if s.waits() {
		err = c.turn.await(c.stack.life)
	} else {
		err = c.turn.take()
	}
	switch {
	case err == nil:
		defer c.turn.release()
		f := c.stack.folder
		leftovers := f.leftovers()
		if s <= compactJournals && len(leftovers) > 0 { // deleting a large file would hold up an opener
			defer c.tasks.start(func() { f.removeAll(leftovers) })
		} else {
			f.removeAll(leftovers)
		}
	case errors.Is(err, errBusy):
		s = c.outOfTurn(s)
	default:
		return err
	}
	if s == compactNothing {
		return err
	}
	return c.merge(s)
}

// outOfTurn returns how much of a compaction cannot wait for the process that has the
// turn, which may be stopped.
func (c *compactor) outOfTurn(s scope) scope {
	switch journals, layers := c.backlog(); {
	case s.waits():
		return s
	case s != compactSealed || c.budget != nil: // under a limit, a writer waits before it outgrows that
		return compactNothing
	case layers >= maxLayers:
		return compactSealed
	case journals >= maxBacklog:
		return compactJournals
	}
	return compactNothing
}

// merge does both steps of a compaction.
func (c *compactor) merge(s scope) error {
	alone := s >= compactAll || c.budget != nil
	if alone {
		c.runs.Lock()
		defer c.runs.Unlock()
	}
	more, err := c.mergeJournals(s)
	if !more || err != nil {
		return err
	}
	if !alone {
		if !c.runs.TryRLock() {
			return nil // a compaction of everything is under way
		}
		defer c.runs.RUnlock()
	}
	_, err = c.runStep(s, step{runs: true})
	return err
}

// mergeJournals is the first step. It reports whether it has left runs to merge.
func (c *compactor) mergeJournals(s scope) (more bool, err error) {
	c.journals.Lock()
	defer c.journals.Unlock()
	return c.runStep(s, step{})
}

// runStep starts again if it finds damage or loses its inputs.
func (c *compactor) runStep(s scope, at step) (more bool, err error) {
	for range maxRepairs {
		var j job
		err = c.edit(s, 0, func() (err error) {
			j, err = c.chooseLocked(s, at)
			return err
		})
		if len(j.inputs) > 0 {
			err = c.run(s, j)
		}
		c.stack.mu.Lock()
		damaged := c.stack.noteDamageLocked(err)
		c.stack.mu.Unlock()
		switch {
		case damaged:
			at.lost = nil
		case errors.Is(err, errInputsGone):
			at.lost = entriesOf(j.inputs)
		default:
			return j.more, err
		}
	}
	return false, err
}

// chooseLocked claims the inputs of the job that it returns.
func (c *compactor) chooseLocked(s scope, at step) (j job, err error) {
	err = c.editor.repairLocked()
	if s == compactEvict && !c.budget.crowded(c.stack.layers) {
		return j, err // another process has done it
	}
	if err == nil && !at.runs && at.lost == nil && s.takesHead(c.stack.layers) {
		err = c.editor.sealLocked(c.stack.layers, 0)
	}
	if err != nil {
		return j, err
	}
	j = planJob(c.stack.layers, s, at, c.budget)
	for _, l := range j.inputs {
		l.retain().claimed = true
	}
	return j, nil
}

func (c *compactor) run(s scope, j job) error {
	defer c.giveBack(j.inputs)
	f, began := c.stack.folder, time.Now()
	run, err := c.write(j)
	if vfs.IsFull(err) && s != compactOldest {
		c.roomWanted.Store(int64(sizeOf(j.inputs)))
	}
	if err != nil {
		return err
	}
	err = c.edit(s, time.Since(began), func() error { return c.editor.replaceLocked(entriesOf(j.inputs), run) })
	if err != nil {
		_ = f.fs.Remove(f.tempPath(run.Entry))
	} else if s != compactOldest {
		c.roomWanted.Store(0)
	}
	return err
}

// giveBack ends the claim on inputs.
func (c *compactor) giveBack(inputs []*layer) {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	for _, l := range inputs {
		l.claimed = false
	}
}

func (c *compactor) write(j job) (run *newRun, err error) {
	defer release(j.inputs)
	keep := c.stack.untilClosed
	if j.allowance != (allowance{}) {
		keep, err = c.budget.selector(j.inputs, j.allowance, keep)
	}
	if err != nil {
		return nil, err
	}
	return c.stack.folder.writeRun(j.kind, c.stack.folder.tempSuffix(), j.inputs, keep)
}

func (c *compactor) edit(s scope, worked time.Duration, fn func() error) error {
	switch {
	case s.waits():
		return c.editor.editPatiently(fn)
	case s == compactLight:
		return c.editor.editWithin(worked, fn)
	}
	return c.editor.editWithin(compactPatience+worked, fn)
}
