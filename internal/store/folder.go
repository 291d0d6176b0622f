package store

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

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
)

// The ends of the names of unfinished files.
const (
	tempExt = ".tmp" // a layer
	newExt  = ".new" // the next content of another file
)

// A folder reads and writes the files of one store. It never changes.
type folder struct {
	fs     vfs.FS
	dir    string
	schema table.Schema
	base   base
	mount  vfs.Mount
	tag    uint32 // in the names of this user's unfinished files
	// refusal is ErrNotShared if the folder is only read because of its mount.
	refusal error
}

// newFolder returns the folder at dir as this process may use it.
func newFolder(fsys vfs.FS, dir string, schema table.Schema, b base) *folder {
	if fsys == nil {
		fsys = vfs.OS
	}
	dir = filepath.Clean(dir)
	f := &folder{fs: vfs.InheritOwner(fsys, dir), dir: dir, schema: schema, base: b, mount: vfs.MountOf(dir), tag: rand.Uint32()}
	if !f.mount.Indirect {
		return f
	}
	if _, err := f.checkMount(); errors.Is(err, ErrNotShared) {
		f.fs, f.refusal = readOnlyFS{f.fs, err}, err
	}
	return f
}

func (f *folder) path(name string) string { return f.dir + string(filepath.Separator) + name }

func (f *folder) tagged(ext string) string { return "." + strconv.FormatUint(uint64(f.tag), 16) + ext }

func (f *folder) tempSuffix() string { return f.tagged(tempExt) }

func (f *folder) tempPath(e manifest.Entry) string { return f.path(e.Name() + f.tempSuffix()) }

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

// writeManifest replaces the manifest, provided that lock, the "lock" file, has not
// been broken. The layers have been synced, and it syncs the rest before the rename, so
// that a power loss leaves either the old manifest or the new one, each with all its files.
func (f *folder) writeManifest(m manifest.Manifest, lock *fileLock) error {
	next := f.path(manifestName + f.tagged(newExt))
	err := f.create(next, func(file vfs.File) error {
		_, err := file.Write(m.Encode())
		if err == nil && len(m.Entries) > 0 { // an empty store has nothing to lose
			err = errors.Join(file.Sync(), f.fs.SyncDir(f.dir))
		}
		return cmp.Or(err, lock.unbroken(f.fs))
	})
	if err != nil {
		return err
	}
	err = f.fs.Rename(next, f.path(manifestName))
	if errors.Is(err, fs.ErrNotExist) {
		return errLockBroken
	}
	return err
}

// revokeManifests removes the next manifests of earlier holders of the "lock" file, so
// that one whose lock was broken after its last check cannot put its own in place.
func (f *folder) revokeManifests() error {
	names, err := vfs.Names(f.fs, f.dir)
	for _, name := range names {
		if err == nil && strings.HasPrefix(name, manifestName) && strings.HasSuffix(name, newExt) {
			err = f.fs.Remove(f.path(name))
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	return err
}

// namesUnder lists the folder, and fails if lock has been broken. So none of the
// files was made by a later holder.
func (f *folder) namesUnder(lock *fileLock) ([]string, error) {
	names, err := vfs.Names(f.fs, f.dir)
	if err := cmp.Or(err, lock.unbroken(f.fs)); err != nil {
		return nil, err
	}
	return names, nil
}

// sweep publishes the bottom, and returns the paths of the layers that the manifest
// no longer lists. The lock is the "lock" file. It leaves what it cannot do to the
// next sweep.
func (f *folder) sweep(listed []manifest.Entry, lock *fileLock) (orphans []string, err error) {
	names, _ := f.namesUnder(lock)
	for _, name := range names {
		path := f.path(name)
		switch i := manifest.IndexOf(listed, name); {
		case i < 0 && manifest.IsLayerName(name):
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
	if len(paths) > 0 && f.fs.SyncDir(f.dir) == nil {
		f.removeAll(paths)
	}
}

// leftovers returns the paths of the unfinished layers of other processes. While this
// one has the turn to compact, they have as a rule exited or been killed. One that has
// not makes its layer again.
func (f *folder) leftovers() (paths []string) {
	names, _ := vfs.Names(f.fs, f.dir) // what stays is left to the next compaction
	for _, name := range names {
		if strings.HasSuffix(name, tempExt) && !strings.HasSuffix(name, f.tempSuffix()) {
			paths = append(paths, f.path(name))
		}
	}
	return paths
}

// removeAll leaves what it cannot remove to a later try.
func (f *folder) removeAll(paths []string) {
	for _, path := range paths {
		_ = f.fs.Remove(path)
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
