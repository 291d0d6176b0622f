package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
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
	spareName       = "spare"
	accessName      = "access"
	reserveName     = "reserve"
	mountName       = "mount"
	tempSuffix      = ".tmp"
)

// A folder reads and writes the files of one store. It never changes.
type folder struct {
	fs     vfs.FS
	dir    string
	schema table.Schema
	base   base
	mount  vfs.Mount
}

// newFolder returns the folder at dir as this process may use it. If that is
// only for reading because of its mount, the error says so.
func newFolder(fsys vfs.FS, dir string, schema table.Schema, b base) (*folder, error) {
	if fsys == nil {
		fsys = vfs.OS
	}
	f := &folder{fs: vfs.InheritOwner(fsys, dir), dir: dir, schema: schema, base: b, mount: vfs.MountOf(dir)}
	if !f.mount.Indirect {
		return f, nil
	}
	_, err := f.checkMount()
	if !errors.Is(err, ErrNotShared) {
		return f, nil
	}
	f.fs = readOnlyFS{f.fs, err}
	return f, err
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

// create makes a file that nobody else uses yet, or leaves none.
func (f *folder) create(path string, fill func(vfs.File) error) error {
	file, err := f.fs.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	if errors.Is(err, fs.ErrPermission) && f.fs.Remove(path) == nil { // another user left it
		file, err = f.fs.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
	}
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
	if errors.Is(err, fs.ErrPermission) {
		file, err = vfs.Open(f.fs, path)
	}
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

// writeManifest replaces the manifest, and needs the "lock" file held. The layers
// have been synced, and it syncs the rest before the rename, so that a power loss
// leaves either the old manifest or the new one, each with all its files.
func (f *folder) writeManifest(m manifest.Manifest) error {
	return f.replace(manifestName, func(file vfs.File) error {
		_, err := file.Write(m.Encode())
		if err != nil || len(m.Entries) == 0 { // an empty store has nothing to lose
			return err
		}
		return errors.Join(file.Sync(), f.fs.SyncDir(f.dir))
	})
}

// replace gives the named file new content in one step.
func (f *folder) replace(name string, fill func(vfs.File) error) error {
	next := f.path(name + ".new")
	if err := f.create(next, fill); err != nil {
		return err
	}
	return f.fs.Rename(next, f.path(name))
}

// createJournal makes an empty journal of size bytes.
func (f *folder) createJournal(size int) (manifest.Entry, error) {
	return f.writeJournal(size, journal.Format)
}

// copyJournal makes a sealed journal with one batch.
func (f *folder) copyJournal(batch []byte) (manifest.Entry, error) {
	return f.writeJournal(journal.Size(0, len(batch)), func(file io.WriterAt, size int, id, stamp uint64) error {
		return journal.FormatSealed(file, size, id, stamp, batch)
	})
}

func (f *folder) writeJournal(size int, format func(file io.WriterAt, size int, id, stamp uint64) error) (manifest.Entry, error) {
	id := manifest.NewID()
	e := manifest.Entry{Kind: manifest.Journal, ID: id, Size: uint64(size), Tail: id}
	path := f.path(e.Name())
	return e, f.create(path, func(file vfs.File) error {
		info, err := file.Stat()
		if err == nil {
			err = file.Allocate(int64(size))
		}
		if err == nil {
			err = format(file, size, id, stampOf(path, info))
		}
		if err != nil {
			return err
		}
		return file.Sync()
	})
}

// stampOf identifies a file for as long as no power loss can have touched it:
// until the machine restarts, or the file is copied.
func stampOf(path string, info fs.FileInfo) uint64 {
	return table.Hash(fmt.Appendf(nil, "%d %d %s", vfs.Boot(), vfs.Inode(info), path)) | 1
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
	unwritable = f.checkWriter()
	if unwritable == nil {
		l, err := f.mapLayer(e, f.path(e.Name()), true, parse)
		if err == nil || errors.Is(err, ErrDamaged) {
			return l, err
		}
		unwritable = err
	}
	return f.mapLayer(e, f.path(e.Name()), false, parse)
}

// invalidateJournals makes other processes stop appending to the journals that
// are not among kept.
func (f *folder) invalidateJournals(kept []manifest.Entry) error {
	files, err := f.fs.ReadDir(f.dir)
	for _, entry := range files {
		name := entry.Name()
		if strings.HasSuffix(name, manifest.JournalSuffix) && manifest.IndexOf(kept, name) < 0 {
			f.invalidateJournal(name)
		}
	}
	return err
}

// invalidateJournal may fail, and then the writers notice when the file goes.
func (f *folder) invalidateJournal(name string) {
	file, err := f.fs.OpenFile(f.path(name), os.O_WRONLY, 0)
	if err == nil {
		_ = journal.Invalidate(file)
		_ = file.Close()
	}
}

// sweep publishes the bottom, and returns the paths of the layers that the manifest
// no longer lists. It needs the "lock" file held, and leaves what it cannot do to
// the next sweep.
func (f *folder) sweep(listed []manifest.Entry) (orphans []string, err error) {
	files, _ := f.fs.ReadDir(f.dir)
	for _, file := range files {
		path := f.path(file.Name())
		switch i := manifest.IndexOf(listed, file.Name()); {
		case i < 0 && manifest.IsLayerName(file.Name()):
			orphans = append(orphans, path)
		case i >= 0 && listed[i].Kind == manifest.Bottom && f.base.path(f, listed[i]) != path:
			// Until the new manifest is durable, a power loss can bring back the old one.
			if f.fs.SyncDir(f.dir) == nil {
				err = f.base.publish(f, listed[i])
			}
		}
	}
	return orphans, err
}

// removeOrphans needs no lock, since no manifest will list these files again. It
// first makes durable the one that has dropped them.
func (f *folder) removeOrphans(paths []string) {
	if len(paths) == 0 || f.fs.SyncDir(f.dir) != nil {
		return
	}
	for _, path := range paths {
		_ = f.fs.Remove(path)
	}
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

// removeUnlisted removes the file of a layer whose commit has failed, unless the
// manifest came to list it all the same. It needs the "lock" file held.
func (f *folder) removeUnlisted(e manifest.Entry) {
	raw, readErr := f.readManifest()
	m, err := manifest.Decode(raw)
	if readErr == nil && err == nil && !slices.Contains(m.Entries, e) {
		_ = f.fs.Remove(f.path(e.Name()))
	}
}
