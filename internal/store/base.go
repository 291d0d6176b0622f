package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/larder/larder/internal/store/manifest"
)

// A base decides where the bottom layer lives.
type base interface {
	// path returns where the bottom is once it has been published.
	path(f *folder, bottom manifest.Entry) string
	// publish moves there a bottom that the manifest lists. Until that has worked
	// the store is whole all the same.
	publish(f *folder, bottom manifest.Entry) error
	// adopt opens the bottom of a store that has no manifest, or fails with errMissing.
	adopt(f *folder) (*layer, error)
	// placeholder writes the empty bottom of a store that has none, or returns nil
	// if the store can do without.
	placeholder(f *folder) (*newRun, error)
}

// noBase leaves the bottom in the folder, like any other run.
type noBase struct{}

func (noBase) path(f *folder, bottom manifest.Entry) string { return f.path(bottom.Name()) }
func (noBase) publish(*folder, manifest.Entry) error        { return nil }
func (noBase) adopt(*folder) (*layer, error)                { return nil, errMissing }
func (noBase) placeholder(*folder) (*newRun, error)         { return nil, nil }

// A baseFile is the path of a bottom that lives outside the folder, and is a
// whole store when it is found alone.
type baseFile string

// adoptedID is the id of a base file that no manifest listed when it was found.
const adoptedID = 1

// dir returns the dot-folder that holds the other layers.
func (b baseFile) dir() string {
	return filepath.Join(filepath.Dir(string(b)), "."+filepath.Base(string(b)))
}

func (b baseFile) path(*folder, manifest.Entry) string { return string(b) }

func (b baseFile) adopt(f *folder) (*layer, error) {
	return f.mapRun(manifest.Entry{Kind: manifest.Bottom, ID: adoptedID}, string(b))
}

// placeholder is needed because publishing it replaces a base file that has been
// dropped, which could otherwise be adopted later.
func (baseFile) placeholder(f *folder) (*newRun, error) {
	return f.writeRun(manifest.Bottom, "", nil, nil)
}

func (b baseFile) publish(f *folder, bottom manifest.Entry) error {
	from, to := f.path(bottom.Name()), string(b)
	old, err := f.mapRun(bottom, to)
	switch {
	case err == nil:
		old.release()
	case errors.Is(err, ErrNewer):
		return fmt.Errorf("%s: %w", to, ErrNewer)
	case !errors.Is(err, ErrDamaged):
		return err
	}
	err = f.fs.Rename(from, to)
	if err == nil || errors.Is(err, fs.ErrNotExist) { // whoever has broken the lock has moved it
		return nil
	}
	// Windows will move a file that another process has mapped, but not replace it.
	if f.fs.Rename(to, f.path(manifest.Entry{ID: manifest.NewID()}.Name())) != nil {
		return err
	}
	return f.fs.Rename(from, to)
}
