package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/store/manifest"
)

var errDeleted = errors.New("the folder was deleted while in use")

// A loaded is the layers that a manifest leads to.
type loaded struct {
	layers []*layer // with a reference to each
	epoch  uint64   // 0 unless the manifest lists exactly these
	loss   error    // why content is missing from them
}

// loadLocked switches to the layers that are on disk now, less any that damage
// takes. It takes no file lock and changes no file.
func (s *stack) loadLocked() error {
	s.head = nil
	raw, err := s.folder.readManifest()
	if err != nil {
		return err
	}
	for {
		found, err := s.openAllLocked(raw)
		if err != nil {
			return err
		}
		// What looks like a loss is a race with a writer if the manifest has changed.
		before := raw
		if found.epoch == 0 {
			raw, err = s.folder.readManifest()
		}
		if err == nil && bytes.Equal(raw, before) {
			s.installLocked(found)
			return nil
		}
		release(found.layers)
		if err != nil {
			return err
		}
	}
}

func (s *stack) installLocked(found loaded) {
	if found.loss != nil {
		s.faults.add(found.loss)
	}
	s.epoch = found.epoch
	if s.epoch != 0 {
		s.damaged = nil
		if len(found.layers) > 0 && found.layers[0].unsealed() {
			s.head = found.layers[0]
		}
	}
	s.setLocked(found.layers)
}

// openAllLocked opens the layers of the manifest raw, which is nil if there is none.
func (s *stack) openAllLocked(raw []byte) (loaded, error) {
	if raw == nil {
		return s.adoptLocked()
	}
	f := s.folder
	m, err := manifest.Decode(raw)
	switch {
	case errors.Is(err, ErrNewer):
		return loaded{}, fmt.Errorf("%s: %w", f.dir, err)
	case err != nil:
		return loaded{loss: &damage{path: f.path(manifestName), cause: err}}, nil
	case m.Fingerprint != f.schema.Fingerprint:
		return loaded{loss: fmt.Errorf("%s: %w", f.dir, ErrSchema)}, nil
	}
	var layers []*layer
	for i, e := range m.Entries {
		l, err := s.openLocked(e)
		if err == nil && i > 0 && l.unsealed() {
			l.release()
			err = l.blame(errUnsealed)
		}
		switch {
		case err == nil:
			layers = append(layers, l)
		case errors.Is(err, ErrDamaged):
			kept := s.client.survivors(layers)
			release(layers[len(kept):])
			return loaded{layers: kept, loss: err}, nil
		default:
			release(layers)
			return loaded{}, err
		}
	}
	return loaded{layers: layers, epoch: m.Epoch}, nil
}

// openLocked returns a reference to e's layer, up to date.
func (s *stack) openLocked(e manifest.Entry) (*layer, error) {
	if err := s.damaged[e.ID]; err != nil {
		return nil, err
	}
	i := slices.IndexFunc(s.layers, func(l *layer) bool { return l.Entry == e })
	var err error
	switch {
	case i < 0 && e.Kind != manifest.Journal:
		return s.folder.openRun(e)
	case e.Kind != manifest.Journal:
		err = s.layers[i].intact()
	case i < 0 || s.layers[i].unwritable != nil:
		return s.folder.openJournal(e)
	default:
		err = s.layers[i].replay()
	}
	if err != nil {
		return nil, err
	}
	return s.layers[i].retain(), nil
}

// adoptLocked deals with a missing manifest. A base file on its own is a whole
// store, unless there is a sign that newer layers have been lost.
func (s *stack) adoptLocked() (loaded, error) {
	f := s.folder
	files, err := f.fs.ReadDir(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return loaded{}, err
	}
	if slices.ContainsFunc(files, func(file fs.DirEntry) bool { return manifest.IsLayerName(file.Name()) }) {
		return loaded{loss: &damage{path: f.path(manifestName), cause: errMissing}}, nil
	}
	if s.epoch != 0 {
		s.noteDamageLocked(&damage{adoptedID, f.dir, errDeleted})
	}
	if loss := s.damaged[adoptedID]; loss != nil {
		return loaded{loss: loss}, nil
	}
	l, err := f.base.adopt(f)
	switch {
	case err == nil:
		return loaded{layers: []*layer{l}}, nil
	case errors.Is(err, errMissing):
		return loaded{}, nil
	case errors.Is(err, ErrDamaged):
		return loaded{loss: err}, nil
	}
	return loaded{}, err
}
