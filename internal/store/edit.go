package store

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
)

// An editor changes the manifest. Its Locked methods run inside edit.
type editor struct {
	stack *stack
	lock  reusableLock

	sweepDue bool // the current edit has replaced the manifest; guarded by stack.mu
}

// edit runs fn under the "lock" file and stack.mu, and then removes the files
// that the manifest no longer lists. Without wait it may return errBusy.
func (e *editor) edit(wait bool, fn func() error) error {
	s := e.stack
	if s.closed.Load() {
		return ErrClosed
	}
	if err := s.client.beforeEdit(wait); err != nil {
		return err
	}
	l, err := e.lock.lock(wait)
	if err != nil {
		return err
	}
	defer e.lock.unlock(l)
	s.mu.Lock()
	defer e.unlockAndSweep(retain(s.layers))
	if s.closed.Load() {
		return ErrClosed
	}
	return fn()
}

// unlockAndSweep releases stack.mu before the slow work of unmapping and
// deleting files. The layers are those that the edit began with.
func (e *editor) unlockAndSweep(before []*layer) {
	s := e.stack
	sweep := e.sweepDue && s.epoch != 0
	e.sweepDue = false
	layers := s.layers
	s.mu.Unlock()
	release(before)
	if !sweep {
		return
	}
	if err := s.folder.sweep(entriesOf(layers)); err != nil {
		s.faults.add(err)
	}
}

// repairLocked loads, and makes the manifest agree with what was found sound.
// It is also how a store is created.
func (e *editor) repairLocked() error {
	s := e.stack
	return s.retryOnDamageLocked(func() error {
		if err := s.loadLocked(); err != nil {
			return err
		}
		if s.epoch == 0 {
			if err := s.folder.invalidateJournals(entriesOf(s.layers)); err != nil {
				return err
			}
			// A new store gets its manifest before any layer, or it would seem to have lost it.
			if err := e.commitLocked(manifest.NewID(), entriesOf(s.layers)); err != nil {
				return err
			}
		}
		if len(s.layers) > 0 && s.layers[len(s.layers)-1].Kind == manifest.Bottom {
			return nil
		}
		added, err := s.folder.base.placeholders(s.folder)
		if err != nil || len(added) == 0 {
			return err
		}
		return e.commitLocked(s.epoch, append(entriesOf(s.layers), added...))
	})
}

// commitLocked makes entries the store's layers.
func (e *editor) commitLocked(epoch uint64, entries []manifest.Entry) error {
	s := e.stack
	e.sweepDue = false // until the stack is known to match the manifest
	if err := s.folder.writeManifest(epoch, entries); err != nil {
		return err
	}
	if err := s.loadLocked(); err != nil {
		return err
	}
	if s.epoch != epoch {
		return &damage{path: s.folder.dir, cause: errReplaced}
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
	e.stack.head = nil
	if head.unwritable != nil {
		return head.unwritable
	}
	return head.guard(func() error { return head.journal.Seal(backoff) })
}

// replaceLocked puts the run at temp in the place of the layers that it was
// made from. It returns errInputsGone if damage has taken any of them meanwhile.
func (e *editor) replaceLocked(inputs []manifest.Entry, run manifest.Entry, temp string) error {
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
	err := s.folder.fs.Rename(temp, s.folder.path(run.Name()))
	if errors.Is(err, fs.ErrNotExist) {
		return errInputsGone
	} else if err != nil {
		return err
	}
	replaced := s.layers[from:to]
	if err := e.commitLocked(s.epoch, slices.Replace(entries, from, to, run)); err != nil {
		return err
	}
	s.client.compactedLocked(replaced, s.layers[from])
	return nil
}
