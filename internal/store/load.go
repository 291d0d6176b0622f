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
	epoch  uint64   // the manifest's, or 0 if there is none or keys have been lost
	fault  error    // set unless the manifest lists exactly these files, all sound
}

// loadLocked switches to the layers that are on disk now, less what damage has
// taken. It takes no file lock and changes no file.
func (s *stack) loadLocked() error {
	s.head, s.doubtful = nil, true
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
		if found.epoch == 0 || found.fault != nil {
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
	s.epoch, s.soundEpoch, s.doubtful = found.epoch, found.epoch, found.fault != nil
	if found.fault != nil {
		s.epoch = 0
		s.faults.add(found.fault)
	}
	if s.epoch != 0 {
		s.damaged = nil
		if len(found.layers) > 0 && found.layers[0].unsealed() {
			s.head = found.layers[0]
		}
		if s.head != nil && errors.Is(s.head.unwritable, ErrNotShared) {
			s.faults.add(s.head.unwritable)
		}
	}
	s.setLocked(found.layers)
}

// openAllLocked opens the layers of the manifest raw, which is nil if there is none.
func (s *stack) openAllLocked(raw []byte) (loaded, error) {
	f := s.folder
	if raw == nil {
		return s.withoutManifestLocked(errMissing)
	}
	m, err := manifest.Decode(raw)
	switch {
	case errors.Is(err, ErrNewer):
		return loaded{}, fmt.Errorf("%s: %w", f.dir, err)
	case err != nil:
		return s.withoutManifestLocked(err)
	case m.Fingerprint != f.schema.Fingerprint:
		return loaded{fault: fmt.Errorf("%s: %w", f.dir, ErrSchema)}, nil
	}
	return openListed(m, s.openOrSalvageLocked)
}

// openListed opens the layers of m from the top, down to one that is beyond
// salvage. That may have hidden older values, so those beneath it go too.
func openListed(m manifest.Manifest, open func(e manifest.Entry, top bool) (*layer, error)) (loaded, error) {
	found := loaded{epoch: m.Epoch}
	for i, e := range m.Entries {
		l, err := open(e, i == 0)
		if errors.Is(err, ErrDamaged) {
			return loaded{layers: found.layers, fault: err}, nil
		} else if err != nil {
			release(found.layers)
			return loaded{}, err
		}
		found.add(l)
	}
	return found, nil
}

// add puts l beneath the layers so far.
func (found *loaded) add(l *layer) {
	if s := l.salvage; s != nil && !s.tolerated {
		found.fault = s.cause
		if s.lossy {
			found.epoch = 0
		}
		if s.torn { // what is left must be a prefix of the writes
			release(found.layers)
			found.layers = nil
		}
	}
	found.layers = append(found.layers, l)
}

// openOrSalvageLocked returns a reference to e's layer or, if that is damaged,
// to what can be trusted of it.
func (s *stack) openOrSalvageLocked(e manifest.Entry, top bool) (*layer, error) {
	if l := s.findLocked(e); l != nil && l.salvage != nil {
		return l.retain(), nil
	}
	l, err := s.openLocked(e, top)
	d, damaged := errors.AsType[*damage](err)
	if !damaged || d.pastSalvage || errors.Is(err, errMissing) || errors.Is(err, errDeleted) {
		return l, err
	}
	l, err = s.folder.salvage(e, top, d)
	if _, failedCall := errors.AsType[*fs.PathError](err); failedCall && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	} else if err != nil {
		d.pastSalvage = true
		return nil, d
	}
	return l, nil
}

func (s *stack) findLocked(e manifest.Entry) *layer {
	if s.incoming != nil && s.incoming.Entry == e {
		return s.incoming
	}
	for _, l := range s.layers {
		if l.Entry == e {
			return l
		}
	}
	return nil
}

// openLocked returns a reference to e's layer, up to date.
func (s *stack) openLocked(e manifest.Entry, top bool) (l *layer, err error) {
	if d := s.damaged[e.ID]; d != nil {
		return nil, d
	}
	l = s.findLocked(e)
	switch {
	case l == nil && e.Kind != manifest.Journal:
		return s.folder.openRun(e)
	case l == nil || l.unsealed() && l.unwritable != nil:
		l, err = s.folder.openJournal(e)
		if err != nil {
			return nil, err
		}
	case e.Kind == manifest.Journal:
		err = l.retain().replay()
	default:
		err = l.retain().intact()
	}
	if err == nil && !top && l.unsealed() {
		err = l.blame(errUnsealed)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

// withoutManifestLocked deals with a manifest that is damaged or missing.
func (s *stack) withoutManifestLocked(cause error) (loaded, error) {
	f := s.folder
	files, err := f.fs.ReadDir(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return loaded{}, err
	}
	fault := &damage{path: f.path(manifestName), cause: cause}
	if m, ok := f.spareManifest(files); ok {
		// If the spare is out of date, salvaging its layers would bring back old values.
		found, err := openListed(m, s.openLocked)
		found.fault = fault
		return found, err
	}
	hasLayers := slices.ContainsFunc(files, func(file fs.DirEntry) bool { return manifest.IsLayerName(file.Name()) })
	if hasLayers || !errors.Is(cause, errMissing) {
		return loaded{fault: fault}, nil
	}
	return s.adoptLocked()
}

// adoptLocked opens a base file that is on its own, and thus a whole store.
func (s *stack) adoptLocked() (found loaded, err error) {
	f := s.folder
	if s.epoch != 0 {
		s.noteDamageLocked(&damage{id: adoptedID, path: f.dir, cause: errDeleted})
	}
	var l *layer
	switch d := s.damaged[adoptedID]; {
	case d == nil:
		l, err = f.base.adopt(f)
		l, err = s.orSalvagedBaseLocked(l, err)
	case len(s.layers) == 1 && s.layers[0].ID == adoptedID && !errors.Is(d, errDeleted):
		l, err = s.openOrSalvageLocked(s.layers[0].Entry, true)
	default:
		err = d
	}
	switch {
	case err == nil:
		found.add(l)
	case errors.Is(err, errMissing):
	case errors.Is(err, ErrDamaged):
		found.fault = err
	default:
		return found, err
	}
	return found, nil
}

// orSalvagedBaseLocked passes on the result of adopting a base file, unless its header
// or footer is damaged, and can be restored.
func (s *stack) orSalvagedBaseLocked(l *layer, err error) (*layer, error) {
	d, damaged := errors.AsType[*damage](err)
	if !damaged || errors.Is(err, errMissing) || errors.Is(err, ErrNewer) || errors.Is(err, ErrSchema) {
		return l, err
	}
	l, salvageErr := s.folder.salvage(manifest.Entry{Kind: manifest.Bottom, ID: adoptedID}, true, d)
	if salvageErr != nil {
		return nil, err
	}
	s.noteDamageLocked(d) // so that the next load keeps the salvage
	return l, nil
}
