package store

import (
	"bytes"
	"errors"
	"slices"

	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// repairLocked loads, and then ensures that the manifest lists only sound files
// and that this process can write the head. It is also how a store is created.
func (e *editor) repairLocked() error {
	s := e.stack
	return s.retryOnDamageLocked(func() error {
		writer, err := s.folder.checkMount()
		if err == nil {
			err = s.loadLocked()
		}
		if err == nil && !bytes.Equal(writer, s.folder.mountID()) {
			err = e.takeOverLocked()
		}
		if err == nil && s.epoch == 0 {
			err = e.listSoundLayersLocked()
		}
		if err == nil && s.head != nil && vfs.IsReadOnly(s.head.unwritable) {
			err = e.replaceHeadLocked()
		}
		if err != nil {
			return err
		}
		return e.ensureBottomLocked()
	})
}

// takeOverLocked makes this mount the one that writes. If the other may still be in
// use, it draws a new epoch, since writes may have been lost.
func (e *editor) takeOverLocked() (err error) {
	s := e.stack
	contest := s.folder.checkWriter()
	contested := errors.Is(contest, ErrNotShared)
	if contested {
		s.faults.add(contest)
	}
	if s.head != nil {
		err = e.replaceHeadLocked()
	}
	if err == nil {
		err = s.folder.recordMount()
	}
	if err == nil && contested && s.epoch != 0 {
		err = e.commitLocked(manifest.NewID(), entriesOf(s.layers))
	}
	return err
}

// listSoundLayersLocked writes the salvaged layers anew, and commits a manifest
// without the damaged ones.
func (e *editor) listSoundLayersLocked() error {
	s, f := e.stack, e.stack.folder
	layers, epoch := retain(s.layers), s.soundEpoch
	defer release(layers)
	entries := entriesOf(layers)
	if epoch == 0 {
		epoch = manifest.NewID()
		if err := f.invalidateJournals(entries, e.lock.held.Load()); err != nil {
			return err
		}
	}
	// Other processes go on with the layers that they have until the head ends.
	if len(layers) > 0 && layers[0].unwritable == nil {
		if err := e.sealLocked(layers, 0); err != nil {
			return err
		}
	}
	var runs []*newRun
	journals := countJournals(layers)
	if i := slices.IndexFunc(layers[journals:], func(l *layer) bool { return l.salvage != nil }); i >= 0 {
		// A run cannot record a lost range, so this one is merged with all beneath it.
		err := s.unlocked(func() error {
			bottom, err := f.writeRun(manifest.Bottom, "", layers[journals+i:], s.untilClosed)
			runs, entries = append(runs, bottom), append(entries[:journals+i], bottom.Entry)
			return err
		})
		if vfs.IsFull(err) && tolerate(layers) && s.loadLocked() == nil && s.epoch != 0 {
			return nil
		}
		if err != nil {
			return err
		}
	}
	for i, l := range slices.Backward(layers[:journals]) {
		if l.salvage == nil && !l.unsealed() {
			continue
		}
		var err error
		entries[i], err = f.copyJournal(l.mem.Batch())
		if err == nil && i == 0 && l.salvage != nil {
			entries[i], err = f.copyStoppedHead(l, entries[i])
		}
		if err != nil {
			return err
		}
	}
	return e.commitLocked(epoch, entries, runs...)
}

// tolerate lets the runs of layers that have been restored whole count as sound. It
// reports false and does nothing if that would leave something else to repair.
func tolerate(layers []*layer) bool {
	if slices.ContainsFunc(layers, func(l *layer) bool { return l.salvage != nil && (l.table == nil || l.salvage.lossy) }) {
		return false
	}
	for _, l := range layers {
		if l.salvage != nil {
			l.salvage.tolerated = true
		}
	}
	return true
}

// replaceHeadLocked stands in for sealing a head that this process may not write.
// Whoever can write it notices that it is gone, so it is removed under the lock.
func (e *editor) replaceHeadLocked() error {
	s := e.stack
	entries := entriesOf(s.layers)
	sealed, err := s.folder.copyJournal(s.head.mem.Batch())
	if err != nil {
		return err
	}
	replaced := s.head.path
	entries[0] = sealed
	if err := e.commitLocked(s.epoch, entries); err != nil {
		return err
	}
	s.folder.removeOrphans([]string{replaced})
	return nil
}

func (e *editor) ensureBottomLocked() error {
	s := e.stack
	if len(s.layers) > 0 && s.layers[len(s.layers)-1].Kind == manifest.Bottom {
		return nil
	}
	empty, err := s.folder.base.placeholder(s.folder)
	if err != nil || empty == nil {
		return err
	}
	return e.commitLocked(s.epoch, append(entriesOf(s.layers), empty.Entry), empty)
}
