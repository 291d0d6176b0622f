package store

import (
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
type editor struct {
	stack *stack
	lock  reusableLock

	sweepDue bool // the current edit has replaced the manifest; guarded by stack.mu
}

// edit runs fn under the "lock" file and stack.mu, and then removes the files
// that the manifest no longer lists. If ctx ends first, the error matches errBusy.
func (e *editor) edit(ctx context.Context, fn func() error) error {
	s := e.stack
	if s.closed.Load() {
		return ErrClosed
	}
	if err := s.client.beforeEdit(ctx); err != nil {
		return err
	}
	l, err := e.takeLock(ctx)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer e.finish(l, retain(s.layers))
	if s.closed.Load() {
		return ErrClosed
	}
	return fn()
}

// takeLock waits until ctx ends or the stack is closed.
func (e *editor) takeLock(ctx context.Context) (*fileLock, error) {
	l, err := e.lock.lock(noWait) // which spares the usual case a context of its own
	if !errors.Is(err, errBusy) {
		return l, err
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

// finish releases the locks, and then does the slow work of unmapping and deleting
// files. The layers are those that the edit began with.
func (e *editor) finish(lock *fileLock, before []*layer) {
	s := e.stack
	sweep := e.sweepDue && s.epoch != 0
	e.sweepDue = false
	layers := s.layers
	s.mu.Unlock()
	var orphans []string
	var err error
	if sweep {
		orphans, err = s.folder.sweep(entriesOf(layers))
	}
	e.lock.unlock(lock)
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
		if err := f.writeManifest(m); err != nil {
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
	s.client.committedLocked()
	if s.epoch != epoch {
		return &damage{path: f.dir, cause: errReplaced}
	}
	e.sweepDue = true
	return nil
}

// sealLocked ends the head, if there is one, so that it can be compacted.
func (e *editor) sealLocked(backoff journal.Backoff) error {
	head := e.stack.head
	if head == nil {
		return nil
	}
	e.stack.forgetHeadLocked()
	if head.unwritable != nil {
		return head.unwritable
	}
	return head.guardWrite(func() error { return head.journal.Seal(backoff) })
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
			err = e.sealLocked(0)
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
	err := s.folder.fs.Rename(s.folder.path(run.Name()+tempSuffix), s.folder.path(run.Name()))
	if errors.Is(err, fs.ErrNotExist) {
		return errInputsGone
	} else if err != nil {
		return err
	}
	replaced := s.layers[from:to]
	if err := e.commitLocked(s.epoch, slices.Replace(entries, from, to, run.Entry), run); err != nil {
		s.folder.removeUnlisted(run.Entry)
		return err
	}
	s.client.compactedLocked(replaced, s.layers[from])
	return nil
}
