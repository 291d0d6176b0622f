package store

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/larder/larder/internal/store/manifest"
)

// flush compacts everything into the bottom and makes that durable.
func (e *engine) flush() (err error) {
	for range maxRepairs {
		err = e.compactor.compact(compactFlush)
		if err != nil {
			break
		}
		err = e.stack.verify()
		if err == nil {
			err = e.syncBottom()
		}
		if !errors.Is(err, ErrDamaged) {
			break
		}
		e.discard(err)
	}
	return err
}

// syncBottom makes the bottom and the manifest durable. It syncs under no lock,
// since what another process puts in their place holds the same entries.
func (e *engine) syncBottom() error {
	f := e.stack.folder
	var bottom manifest.Entry
	err := e.editor.editPatiently(func() (err error) {
		bottom, err = e.editor.publishBottomLocked()
		return err
	})
	if err != nil || bottom.Kind != manifest.Bottom {
		return err
	}
	path := f.base.path(f, bottom)
	err = f.syncFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &damage{id: bottom.ID, path: path, cause: errMissing} // which a load ignores if it was compacted
	} else if err != nil {
		return err
	}
	return errors.Join(f.syncFile(f.path(manifestName)), f.fs.SyncDir(f.dir), f.fs.SyncDir(filepath.Dir(f.dir)))
}

// publishBottomLocked returns the bottom, or a zero entry if there is none. It
// succeeds if the bottom has been published, now or earlier.
func (e *editor) publishBottomLocked() (bottom manifest.Entry, err error) {
	f := e.stack.folder
	err = e.repairLocked()
	layers := e.stack.layers
	if err != nil || len(layers) == 0 || layers[len(layers)-1].Kind != manifest.Bottom {
		return bottom, err
	}
	bottom = layers[len(layers)-1].Entry
	l, err := f.openRun(bottom)
	if err != nil {
		return bottom, err
	}
	l.release()
	if l.path == f.base.path(f, bottom) {
		return bottom, nil
	}
	return bottom, f.base.publish(f, bottom)
}
