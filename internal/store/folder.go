package store

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder/larder/internal/store/journal"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// The files of a store, besides its layers.
const (
	manifestName    = "manifest"
	editLockName    = "lock"
	compactLockName = "fold"
	liveName        = "live" // its modification time is the store's last use
	tempSuffix      = ".tmp"
)

// A folder reads and writes the files of one store. It never changes.
type folder struct {
	fs     vfs.FS
	dir    string
	schema table.Schema
	base   base
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

// create makes a file that nobody else uses yet, or leaves none.
func (f *folder) create(path string, fill func(vfs.File) error) error {
	file, err := f.fs.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	err = errors.Join(fill(file), file.Close())
	if err != nil {
		_ = f.fs.Remove(path) // or else a later sweep does
	}
	return err
}

func (f *folder) syncFile(path string) error {
	file, err := f.fs.OpenFile(path, os.O_RDWR, 0) // Windows flushes only what it may write
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// readManifest returns nil if and only if there is no manifest, or an error.
func (f *folder) readManifest() ([]byte, error) {
	file, err := vfs.Open(f.fs, f.path(manifestName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, manifest.MaxSize))
}

// writeManifest needs the "lock" file held.
func (f *folder) writeManifest(epoch uint64, entries []manifest.Entry) error {
	next := f.path(manifestName + ".new")
	err := f.create(next, func(file vfs.File) error {
		_, err := file.Write(manifest.Manifest{Fingerprint: f.schema.Fingerprint, Epoch: epoch, Entries: entries}.Encode())
		return err
	})
	if err != nil {
		return err
	}
	return f.fs.Rename(next, f.path(manifestName))
}

// createJournal makes an empty journal of size bytes.
func (f *folder) createJournal(size int) (manifest.Entry, error) {
	id := manifest.NewID()
	e := manifest.Entry{Kind: manifest.Journal, ID: id, Size: uint64(size), Tail: id}
	return e, f.create(f.path(e.Name()), func(file vfs.File) error {
		if err := file.Allocate(int64(size)); err != nil {
			return err
		}
		return journal.Format(file, size, id)
	})
}

// openJournal opens a journal, for reading alone if it cannot be written.
func (f *folder) openJournal(e manifest.Entry) (*layer, error) {
	var unwritable error
	parse := func(l *layer) (err error) {
		if uint64(len(l.data)) != e.Size {
			return errReplaced
		}
		l.journal, err = journal.Attach(l.data, e.ID, &f.schema)
		if err == nil {
			l.mem, l.unwritable = l.journal.Mem(), unwritable
		}
		return err
	}
	l, err := f.mapLayer(e, f.path(e.Name()), true, parse)
	if err == nil || errors.Is(err, ErrDamaged) {
		return l, err
	}
	unwritable = err
	return f.mapLayer(e, f.path(e.Name()), false, parse)
}

// invalidateJournals makes other processes stop appending to the journals that
// are not among kept.
func (f *folder) invalidateJournals(kept []manifest.Entry) error {
	files, err := f.fs.ReadDir(f.dir)
	for _, entry := range files {
		name := entry.Name()
		if !strings.HasSuffix(name, manifest.JournalSuffix) || manifest.IndexOf(kept, name) >= 0 {
			continue
		}
		// If this fails, they still notice when the file goes.
		file, err := f.fs.OpenFile(f.path(name), os.O_WRONLY, 0)
		if err == nil {
			_ = journal.Invalidate(file)
			_ = file.Close()
		}
	}
	return err
}

// sweep removes the layers that the manifest no longer lists, and publishes the
// bottom. It needs the "lock" file held, and leaves what it cannot do to the
// next sweep. Its error is that of publishing.
func (f *folder) sweep(listed []manifest.Entry) (err error) {
	files, _ := f.fs.ReadDir(f.dir)
	for _, file := range files {
		if !manifest.IsLayerName(file.Name()) {
			continue
		}
		if i := manifest.IndexOf(listed, file.Name()); i < 0 {
			_ = f.fs.Remove(f.path(file.Name()))
		} else if listed[i].Kind == manifest.Bottom {
			err = f.base.publish(f, listed[i])
		}
	}
	return err
}

// removeTemps removes the unfinished runs of processes that were killed during
// a compaction. It needs the "fold" file held.
func (f *folder) removeTemps() {
	files, _ := f.fs.ReadDir(f.dir) // what stays is left to the next compaction
	for _, file := range files {
		if strings.HasSuffix(file.Name(), tempSuffix) {
			_ = f.fs.Remove(f.path(file.Name()))
		}
	}
}
