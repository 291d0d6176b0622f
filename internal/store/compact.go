package store

import (
	"context"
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
	merging    sync.Mutex // held while a bulk load's journals are merged; taken before the "lock" file
}

// schedule asks for a compaction once no lock is held.
func (c *compactor) schedule(s scope) { c.due.Store(max(c.due.Load(), int32(s))) }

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
		err = c.merge(compactJournals)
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
		c.merging.Lock()
		if c.backlog() >= 2 {
			c.queueFault(c.merge(compactJournals))
		}
		c.merging.Unlock()
	}
	c.inBackground(c.compactInSteps)
}

// compactInSteps is compactSealed for a bulk load. A long merge must not take a
// journal, because those above it could not be merged until it had ended.
func (c *compactor) compactInSteps() error {
	return c.withLock(noWait, func() error {
		c.merging.Lock()
		first := compactSealed
		if c.plannedBytes(first) > 2*maxSmallRun {
			first = compactJournals
		}
		err := c.merge(first)
		c.merging.Unlock()
		if err != nil || first == compactSealed {
			return err
		}
		return c.merge(compactRuns)
	})
}

func (c *compactor) plannedBytes(s scope) uint64 {
	c.stack.mu.Lock()
	defer c.stack.mu.Unlock()
	layers := c.candidatesLocked()
	from, to := plan(layers, s)
	return sizeOf(layers[from:to])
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
	return c.withLock(ctx, func() error { return c.merge(s) })
}

func (c *compactor) withLock(ctx context.Context, fn func() error) error {
	if c.stack.closed.Load() {
		return ErrClosed
	}
	l, err := c.stack.folder.lock(ctx, compactLockName, vfs.Exclusive)
	if err != nil {
		return err
	}
	defer l.unlock()
	c.stack.folder.removeTemps()
	return fn()
}

// merge starts again if it finds damage or loses its inputs.
func (c *compactor) merge(s scope) (err error) {
	for range maxRepairs {
		err = c.mergeOnce(s)
		c.stack.mu.Lock()
		again := c.stack.noteDamageLocked(err) || errors.Is(err, errInputsGone)
		c.stack.mu.Unlock()
		if !again {
			break
		}
	}
	return err
}

// A job is the work of one merge.
type job struct {
	inputs []*layer // with a reference to each
	kind   manifest.Kind
	keep   uint64 // how many bytes of entries to keep, or 0 for all
}

func (c *compactor) mergeOnce(s scope) error {
	var j job
	err := c.edit(s, 0, func() (err error) {
		j, err = c.chooseLocked(s)
		return err
	})
	if len(j.inputs) == 0 {
		return err
	}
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

// candidatesLocked returns the layers that no longer change.
func (c *compactor) candidatesLocked() []*layer {
	layers := c.stack.layers
	if len(layers) > 0 && layers[0].unsealed() {
		return layers[1:]
	}
	return layers
}

func (c *compactor) chooseLocked(s scope) (j job, err error) {
	err = c.editor.repairLocked()
	if err == nil && s.takesHead(c.stack.layers) {
		err = c.editor.sealLocked(0)
	}
	if err != nil {
		return j, err
	}
	candidates := c.candidatesLocked()
	from, to := plan(candidates, s)
	if c.budget != nil && s != compactJournals {
		j.keep = c.budget.allowance(c.stack.layers, candidates, s < compactAll && from == 0 && to == len(candidates))
	}
	if j.keep > 0 {
		from, to = 0, len(candidates)
	}
	j.inputs, j.kind = retain(candidates[from:to]), manifest.Run
	if to == len(candidates) {
		j.kind = manifest.Bottom
	}
	return j, nil
}
