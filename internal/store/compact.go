package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

const (
	// compactPatience is how long a compaction waits for the "lock" file, plus as
	// long as it has worked. Its holder may be stopped, and the next can try again.
	compactPatience = 100 * time.Millisecond
	// maxBacklog is how many sealed journals may wait for another process's
	// compaction before a writer merges them itself.
	maxBacklog = 6
)

var errInputsGone = errors.New("the layers changed during the compaction")

// A compactor merges layers into runs. It holds stack.mu only to choose them and
// to commit, so readers and writers go on meanwhile.
//
// The "fold" file only keeps processes from doing the same work twice. A commit
// checks that its inputs are still listed, so a merge is safe without it.
type compactor struct {
	stack  *stack
	editor *editor
	budget *budget      // nil if the store's size has no limit
	due    atomic.Int32 // the scope that has been scheduled; raised under stack.mu

	background worker
	merging    sync.Mutex // held while journals are merged; taken before the "lock" file
}

// scheduleLocked asks for a compaction, to be done when the locks are released.
func (c *compactor) scheduleLocked(s scope) { c.due.Store(max(c.due.Load(), int32(s))) }

// takeDue returns the scope that has been scheduled, and leaves it to the caller.
func (c *compactor) takeDue() scope {
	if c.due.Load() == int32(compactNothing) {
		return compactNothing
	}
	return scope(c.due.Swap(int32(compactNothing)))
}

// backlog returns the number of journals beneath the newest.
func (c *compactor) backlog() int {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	return countJournals(c.stack.layers) - 1
}

// runScheduled does a scheduled compaction on the caller's goroutine, so that a
// brief process finishes what it begins.
func (c *compactor) runScheduled(s scope) {
	if s == compactNothing {
		return
	}
	err := c.compact(s)
	if errors.Is(err, errBusy) && s == compactSealed && c.backlog() >= maxBacklog {
		if c.budget == nil { // or else eviction cannot wait either
			s = compactJournals
		}
		err = c.merge(s)
	}
	if s == compactLight && (vfs.IsReadOnly(err) || vfs.IsFull(err)) {
		return // a reader loses nothing by that
	}
	c.queueFault(err)
}

func (c *compactor) queueFault(err error) {
	if err != nil && !errors.Is(err, errBusy) && !errors.Is(err, errInputsGone) && !errors.Is(err, ErrClosed) {
		c.stack.faults.add(err)
	}
}

// runForBulkLoad leaves the sealed journals to the background. If that has fallen
// behind, the writer merges them itself, so that it can exit at any time and
// leave the next process no more than two journals to replay.
func (c *compactor) runForBulkLoad() {
	if c.backlog() >= 2 {
		c.merging.Lock() // the background may be about to finish
		behind := c.backlog() >= 2
		c.merging.Unlock()
		if behind {
			c.queueFault(c.merge(compactJournals))
		}
	}
	c.inBackground(func() error { return c.compact(compactSealed) })
}

// inBackground runs work on a goroutine, after any that is running.
func (c *compactor) inBackground(work func() error) {
	c.background.start(func() { c.queueFault(work()) }, c.stack.faults.report)
}

// compact merges layers into one run. Except for a flush, it leaves the work to a
// process that is compacting already.
func (c *compactor) compact(s scope) error {
	ctx := noWait
	if s == compactFlush {
		ctx = c.stack.life
	}
	if c.stack.closed.Load() {
		return ErrClosed
	}
	l, err := c.stack.folder.lock(ctx, compactLockName, vfs.Exclusive)
	if err != nil {
		return err
	}
	defer l.unlock()
	c.stack.folder.removeTemps()
	return c.merge(s)
}

// A step is a part of a compaction. Journals lie above runs, so a long merge that
// took some would keep all later ones from being merged until it had ended. It
// therefore begins by turning the journals into a run.
type step int

const (
	firstStep    step = iota // all of the compaction if that is quick, or else the journals
	journalsStep             // the journals, after a first try has lost its inputs
	runsStep                 // the rest
)

// merge does a compaction without taking the "fold" file.
func (c *compactor) merge(s scope) error {
	c.merging.Lock()
	more, err := c.runStep(s, firstStep)
	c.merging.Unlock()
	if more && err == nil {
		_, err = c.runStep(s, runsStep)
	}
	return err
}

// runStep starts again if it finds damage or loses its inputs. It reports whether
// it has left runs to merge.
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
		if !damaged && !errors.Is(err, errInputsGone) {
			return j.more, err
		}
		at = max(at, journalsStep)
	}
	return false, err
}

// A job is the work of one step.
type job struct {
	inputs []*layer // with a reference to each
	kind   manifest.Kind
	keep   uint64 // how many bytes of entries to keep, or 0 for all
	more   bool   // runs are left for another step
}

func (c *compactor) run(s scope, j job) error {
	f, inputs, began := c.stack.folder, entriesOf(j.inputs), time.Now()
	run, err := c.write(j)
	release(j.inputs)
	if err != nil {
		return err
	}
	err = c.edit(s, time.Since(began), func() error { return c.editor.replaceLocked(inputs, run) })
	if err != nil {
		_ = f.fs.Remove(f.path(run.Name() + tempSuffix))
	}
	return err
}

func (c *compactor) write(j job) (run *newRun, err error) {
	keep := c.stack.untilClosed
	if j.keep > 0 {
		keep, err = c.budget.selector(j.inputs, j.keep, keep)
	}
	if err != nil {
		return nil, err
	}
	return c.stack.folder.writeRun(j.kind, tempSuffix, j.inputs, keep)
}

func (c *compactor) edit(s scope, worked time.Duration, fn func() error) error {
	switch s {
	case compactLight:
		return c.editor.editWithin(worked, fn)
	case compactFlush:
		return c.editor.edit(c.stack.life, fn)
	}
	return c.editor.editWithin(compactPatience+worked, fn)
}

func (c *compactor) chooseLocked(s scope, at step) (j job, err error) {
	err = c.editor.repairLocked()
	if err == nil && at != runsStep && s.takesHead(c.stack.layers) {
		err = c.editor.sealLocked(0)
	}
	if err != nil {
		return j, err
	}
	candidates := c.stack.layers
	if at == runsStep {
		candidates = candidates[countJournals(candidates):]
	} else if len(candidates) > 0 && candidates[0].unsealed() {
		candidates = candidates[1:]
	}
	from, to := plan(candidates, s)
	if c.budget != nil && s != compactJournals {
		j.keep = c.budget.allowance(c.stack.layers, candidates, s < compactAll && from == 0 && to == len(candidates))
	}
	if j.keep > 0 {
		from, to = 0, len(candidates)
	}
	journals := countJournals(candidates)
	if from < journals && journals < to && (at == journalsStep || sizeOf(candidates[from:to]) > maxQuickMerge) {
		to, j.keep, j.more = journals, 0, s != compactLight
	}
	j.inputs, j.kind = retain(candidates[from:to]), manifest.Run
	if to == len(candidates) {
		j.kind = manifest.Bottom
	}
	return j, nil
}
