// Package cachedir is the directory of an lrudisk cache: the names of its files,
// the lock on them, and the warnings about them.
//
//	dir, err := cachedir.New(vfs.OS, path, cachedir.Options{Log: log})
//	err = dir.Acquire()
//	defer dir.Release()
//	f, err := dir.Create(dir.DraftFile("key", 0))
//
// Systems delete cache directories at any time, and another process may then
// make and lock a new one at the same path. So a Dir deletes a file only after
// it has checked that the path still leads to the directory that it locked.
package cachedir

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// ErrLocked reports that another cache has the directory.
var ErrLocked = errors.New("directory is in use by another cache")

// ErrGone means that the path no longer leads to the directory that
// the cache has locked. Whatever is there now is not the cache's to change.
var ErrGone = errors.New("the directory has been deleted or replaced")

// Options configure a [Dir].
type Options struct {
	Sync bool // the directories that Acquire makes must outlast a power loss
	// ReadOnly makes Acquire share the lock and make nothing, and Remove do nothing.
	ReadOnly bool
	Log      *warn.Logger
}

// A Dir is a cache's directory. It is safe for concurrent use.
type Dir struct {
	FS   vfs.FS
	Path string // absolute, so that a change of working directory is harmless

	prefix        string // Path and a separator
	scratchPrefix string // of the names of this Dir's scratch files
	opts          Options
	lock          atomic.Pointer[HeldFile]
}

// A HeldFile is a file that is kept open, so that its identity is not reused.
type HeldFile struct {
	vfs.File
	info fs.FileInfo
}

// New returns the directory at path, which it neither makes nor locks.
func New(fsys vfs.FS, path string, opts Options) (*Dir, error) {
	path, err := filepath.Abs(path)
	const separator = string(filepath.Separator)
	prefix := strings.TrimSuffix(path, separator) + separator
	if runtime.GOOS == "windows" && !strings.HasPrefix(path, `\\`) {
		prefix = `\\?\` + prefix // or the key "nul" would name a device
	}
	scratch := fmt.Sprintf("%s%016x-", scratchPrefix, rand.Uint64())
	return &Dir{FS: fsys, Path: path, prefix: prefix, scratchPrefix: scratch, opts: opts}, err
}

// Warn logs err, unless it is nil or a fault of this kind has been logged. It is
// for faults that no caller hears of.
func (d *Dir) Warn(kind string, err error) {
	if err != nil {
		d.opts.Log.Once("lrudisk: "+kind, err, slog.String("dir", d.Path))
	}
}

// WarnUndeleted is [Dir.Warn] for a failure to delete a file.
func (d *Dir) WarnUndeleted(err error) { d.Warn("cannot delete a file", err) }

// lockTarget is the directory itself where that can be locked, since a lock
// file can be deleted from under its holder.
func (d *Dir) lockTarget() (path string, flag int) {
	switch {
	case runtime.GOOS != "windows":
		return d.Path, os.O_RDONLY
	case d.opts.ReadOnly:
		return d.File(lockName), os.O_RDONLY
	}
	return d.File(lockName), os.O_RDWR | os.O_CREATE
}

// Acquire creates the directory if need be and locks it, in place of any
// directory that was locked before.
func (d *Dir) Acquire() error {
	if d.opts.ReadOnly {
		return d.acquireShared()
	}
	if err := d.make(); err != nil {
		return err
	}
	return d.tryLock(vfs.Exclusive)
}

// acquireShared does without a lock where there can be none: an image may lack
// the lock file, and its file system may lack locks.
func (d *Dir) acquireShared() error {
	if _, err := d.FS.Stat(d.Path); err != nil {
		return err
	}
	if err := d.tryLock(vfs.Shared); errors.Is(err, ErrLocked) {
		return err
	}
	return nil
}

func (d *Dir) tryLock(mode vfs.LockMode) error {
	f, err := d.Hold(d.lockTarget())
	if err != nil {
		return err
	}
	locked, err := f.TryLock(mode)
	if !locked {
		_ = f.Close() // nothing was written
		if err == nil {
			err = ErrLocked
		}
		return err
	}
	_ = unlock(d.lock.Swap(f)) // it guarded a directory that has gone
	return nil
}

// make creates the directory and its missing parents. A synced commit would be
// lost with any of their names, so those are synced too.
func (d *Dir) make() error {
	var parents []string
	for path := d.Path; d.opts.Sync && path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := d.FS.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		parents = append(parents, filepath.Dir(path))
	}
	err := d.FS.MkdirAll(d.Path, 0o777)
	for _, parent := range parents {
		if err == nil {
			err = d.FS.SyncDir(parent)
		}
	}
	return err
}

// Release unlocks the directory.
func (d *Dir) Release() error { return unlock(d.lock.Swap(nil)) }

// unlock does not rely on Close, because a child process between fork and exec
// shares the descriptor, and with it the lock.
func unlock(f *HeldFile) error {
	if f == nil {
		return nil
	}
	return errors.Join(f.Unlock(), f.Close())
}

// Hold opens a file, and notes its identity for [Dir.LeadsTo].
func (d *Dir) Hold(path string, flag int) (*HeldFile, error) {
	f, err := d.FS.OpenFile(path, flag, 0o666)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &HeldFile{f, info}, nil
}

// LeadsTo reports whether path still names f.
func (d *Dir) LeadsTo(path string, f *HeldFile) (bool, error) {
	var held fs.FileInfo // nil is the same as no file
	if f != nil {
		held = f.info
	}
	err := vfs.StillAt(d.FS, path, held)
	return err == nil, ignoreMissing(err)
}

// CheckOwned fails with [ErrGone] if the path no longer leads to the locked
// directory. It must pass before a file is deleted or replaced.
func (d *Dir) CheckOwned() error {
	path, _ := d.lockTarget()
	same, err := d.LeadsTo(path, d.lock.Load())
	if err == nil && !same {
		return ErrGone
	}
	return err
}

// Create makes a new file. It never writes through a leftover, which someone
// may still have open, or which may be a link.
func (d *Dir) Create(path string) (vfs.File, error) {
	const flag = os.O_RDWR | os.O_CREATE | os.O_EXCL
	f, err := d.FS.OpenFile(path, flag, 0o666)
	if !errors.Is(err, fs.ErrExist) {
		return f, err
	}
	if err := d.Remove(path); err != nil {
		return nil, err
	}
	return d.FS.OpenFile(path, flag, 0o666)
}

// Remove deletes those of the files that exist.
func (d *Dir) Remove(paths ...string) error {
	if len(paths) == 0 || d.opts.ReadOnly {
		return nil
	}
	err := d.CheckOwned()
	if err != nil {
		return err
	}
	for _, path := range paths {
		err = errors.Join(err, ignoreMissing(d.FS.Remove(path)))
	}
	return err
}

// Sync makes the changes to the names of files outlast a power loss.
func (d *Dir) Sync() error { return d.FS.SyncDir(d.Path) }

// EachFile visits the files that have a name of some [Kind], without
// holding the whole listing in memory. It goes on after an error from visit,
// and returns the first.
func (d *Dir) EachFile(valueCount int, visit func(path string, name Name) error) error {
	listing, err := vfs.Open(d.FS, d.Path)
	if err != nil {
		return err
	}
	defer func() { _ = listing.Close() }()
	var first error
	for {
		batch, err := listing.OS().ReadDir(512)
		for _, file := range batch {
			name := d.parseName(file.Name(), valueCount)
			if name.Kind != 0 && !file.IsDir() {
				first = cmp.Or(first, visit(d.File(file.Name()), name))
			}
		}
		if errors.Is(err, io.EOF) {
			return first
		} else if err != nil {
			return err
		}
	}
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
