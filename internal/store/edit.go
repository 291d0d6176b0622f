package store

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
)

// An editor changes the manifest. Its Locked methods run inside edit, and
// release stack.mu while they wait for the disk.
//
// The holder of the "lock" file may be stopped. In a Cache, whoever has waited long
// enough then breaks the lock, by deleting the file. That is safe however long the holder
// has been gone, and even if it is merely slow:
//
//  1. A holder writes its next manifest, checks that its lock is unbroken, and renames.
//  2. Each holder begins by removing the next manifests of those before it.
//  3. A holder removes only files that it had listed before it last found its lock unbroken.
//
// So the old holder's rename either comes before the new one reads the manifest, or fails.
type editor struct {
	stack     *stack
	lock      reusableLock
	breakable bool // nothing but the manifest depends on the lock

	sweepDue bool // the current edit has replaced the manifest; guarded by stack.mu
}

// edit runs fn under the "lock" file and stack.mu, and then removes the files
// that the manifest no longer lists. If ctx ends first, the error matches errBusy.
func (e *editor) edit(ctx context.Context, fn func() error) error {
	s := e.stack
	if s.closed.Load() {
		return ErrClosed
	}
	if s.observer != nil {
		if err := s.observer.beforeEdit(ctx); err != nil {
			return err
		}
	}
	if err := e.takeLock(ctx); err != nil {
		return err
	}
	if e.breakable {
		if err := s.folder.revokeManifests(); err != nil {
			e.lock.unlock()
			return err
		}
	}
	s.mu.Lock()
	defer e.finish(retain(s.layers))
	if s.closed.Load() {
		return ErrClosed
	}
	return fn()
}

// takeLock waits until ctx ends or the stack is closed.
func (e *editor) takeLock(ctx context.Context) error {
	err := e.lock.lock(noWait) // which spares the usual case a context of its own
	if !errors.Is(err, errBusy) {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stop := context.AfterFunc(e.stack.life, func() { cancel(ErrClosed) })
	defer stop()
	return e.lock.lock(ctx)
}

// editWithin is edit with a limit on the wait.
func (e *editor) editWithin(patience time.Duration, fn func() error) error {
	ctx, cancel := context.WithTimeout(e.stack.life, patience)
	defer cancel()
	return e.edit(ctx, fn)
}

// lockPatience is how long the holder of a lock may get nothing done before it is taken
// to be stopped.
const lockPatience = 300 * time.Millisecond

// editPatiently is edit that waits for as long as others go on changing the manifest,
// and then breaks the lock if it can. It repeats fn if its own lock is broken.
func (e *editor) editPatiently(fn func() error) error {
	f := e.stack.folder
	err := e.edit(noWait, fn)
	if errors.Is(err, errNotLive) {
		err = e.editWithin(lockPatience, fn)
	}
	// The patience doubles with each break, so that slow processes do not break each other's locks for ever.
	for patience := lockPatience; errors.Is(err, errBusy); {
		if errors.Is(err, errLockBroken) {
			patience *= 2
		}
		before, _ := f.readManifest()
		err = e.editWithin(patience, fn)
		if !errors.Is(err, errBusy) || errors.Is(err, errLockBroken) {
			continue
		}
		after, _ := f.readManifest()
		if !bytes.Equal(before, after) || e.lock.held.Load() != nil {
			continue
		}
		patience *= 2
		if e.breakLock() != nil && patience > 16*lockPatience {
			return err
		}
	}
	return err
}

func (e *editor) breakLock() error {
	if !e.breakable {
		return errBusy
	}
	return e.stack.folder.fs.Remove(e.stack.folder.path(editLockName))
}

// finish releases the locks, and then does the slow work of unmapping and deleting
// files. The layers are those that the edit began with.
func (e *editor) finish(before []*layer) {
	s := e.stack
	sweep := e.sweepDue && s.epoch != 0
	e.sweepDue = false
	layers := s.layers
	s.mu.Unlock()
	var orphans []string
	var err error
	if sweep {
		orphans, err = s.folder.sweep(entriesOf(layers), e.lock.held.Load())
		if !e.breakable {
			_ = s.folder.revokeManifests() // here they are mere leftovers
		}
	}
	e.lock.unlock()
	if err != nil {
		s.faults.add(err)
	}
	release(before)
	s.folder.removeOrphans(orphans)
}

// commitLocked makes entries the store's layers. The runs are those of them that
// are new.
func (e *editor) commitLocked(epoch uint64, entries []manifest.Entry, runs ...*newRun) error {
	s, f := e.stack, e.stack.folder
	m := manifest.Manifest{Fingerprint: f.schema.Fingerprint, Epoch: epoch, Entries: entries}
	adopted := len(entries) == 1 && entries[0].ID == adoptedID
	e.sweepDue = false // until the stack is known to match the manifest
	err := s.unlocked(func() error {
		if err := f.writeManifest(m, e.lock.held.Load()); err != nil {
			return err
		}
		f.writeSpare(m, runs)
		if adopted { // a journal without a manifest would cost the base file
			return f.fs.SyncDir(f.dir)
		}
		return nil
	})
	if err == nil {
		err = s.loadLocked()
	}
	if err != nil {
		s.forgetHeadLocked()
		return err
	}
	if s.observer != nil {
		s.observer.committedLocked()
	}
	if s.epoch != epoch {
		return &damage{path: f.dir, cause: errReplaced}
	}
	e.sweepDue = true
	return nil
}

// sealLocked ends the head of layers, if they have one, so that it can be compacted.
func (e *editor) sealLocked(layers []*layer, backoff journal.Backoff) error {
	if len(layers) == 0 || !layers[0].unsealed() {
		return nil
	}
	head := layers[0]
	e.stack.forgetHeadLocked()
	if head.unwritable != nil {
		return head.unwritable
	}
	err := head.guardWrite(func() error { return head.journal.Seal(backoff) })
	if err == nil && head.journal.Outdated() {
		return e.stack.folder.syncFile(head.path) // or a power loss could pass for damage
	}
	return err
}

// clearLocked drops all content.
func (e *editor) clearLocked() error {
	s := e.stack
	return s.retryOnDamageLocked(func() error {
		if err := e.repairLocked(); err != nil {
			return err
		}
		empty, err := s.folder.writeRun(manifest.Bottom, "", nil, nil)
		if err == nil {
			err = e.sealLocked(s.layers, 0)
		}
		if err != nil {
			return err
		}
		return e.commitLocked(manifest.NewID(), []manifest.Entry{empty.Entry}, empty)
	})
}

// replaceLocked gives run its name, and puts it in the place of the layers that
// it was made from. It returns errInputsGone if any of them has gone meanwhile.
func (e *editor) replaceLocked(inputs []manifest.Entry, run *newRun) error {
	if err := e.repairLocked(); err != nil {
		return err
	}
	s := e.stack
	entries := entriesOf(s.layers)
	from := slices.Index(entries, inputs[0])
	to := from + len(inputs)
	if from < 0 || to > len(entries) || !slices.Equal(entries[from:to], inputs) ||
		run.Kind == manifest.Bottom && to < len(entries) {
		return errInputsGone
	}
	err := s.folder.fs.Rename(s.folder.tempPath(run.Entry), s.folder.path(run.Name()))
	if errors.Is(err, fs.ErrNotExist) {
		return errInputsGone
	} else if err != nil {
		return err
	}
	covered := len(uncovered(s.layers[from:to])) == 0
	if err := e.commitLocked(s.epoch, slices.Replace(entries, from, to, run.Entry), run); err != nil {
		s.folder.removeUnlisted(run.Entry)
		return err
	}
	if l := s.findLocked(run.Entry); l != nil {
		l.covered = covered
	}
	return nil
}
