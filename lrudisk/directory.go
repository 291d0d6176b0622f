package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
)

const (
	journalName = "journal"
	rebuildName = "journal.tmp"
	backupName  = "journal.bkp" // only Java makes it
	lockName    = "journal.lock"
	draftSuffix = ".tmp"
)

// errDirectoryGone means that the path no longer leads to the directory that
// the cache has locked. Whatever is there now is not the cache's to change.
var errDirectoryGone = errors.New("the directory has been deleted or replaced")

// A directory names the cache's files and holds the lock on them.
type directory struct {
	fs     vfs.FS
	path   string // absolute, so that a change of working directory is harmless
	prefix string // path and a separator
	synced bool   // Options.Sync
	lock   atomic.Pointer[heldFile]
}

// A heldFile is a file that is kept open, so that its identity is not reused.
type heldFile struct {
	vfs.File
	info fs.FileInfo
}

func newDirectory(fsys vfs.FS, path string, synced bool) (*directory, error) {
	path, err := filepath.Abs(path)
	const separator = string(filepath.Separator)
	prefix := strings.TrimSuffix(path, separator) + separator
	if runtime.GOOS == "windows" && !strings.HasPrefix(path, `\\`) {
		prefix = `\\?\` + prefix // or the key "nul" would name a device
	}
	return &directory{fs: fsys, path: path, prefix: prefix, synced: synced}, err
}

func (d *directory) file(name string) string { return d.prefix + name }

func (d *directory) valueFile(key string, i int) string {
	return d.prefix + key + "." + strconv.Itoa(i)
}

func (d *directory) draftFile(key string, i int) string {
	return d.prefix + key + "." + strconv.Itoa(i) + draftSuffix
}

// parseName undoes valueFile and draftFile, and refuses every other name.
func parseName(name string, valueCount int) (key string, draft, ok bool) {
	name, draft = strings.CutSuffix(name, draftSuffix)
	key, digits, _ := strings.Cut(name, ".")
	i, err := strconv.Atoi(digits)
	return key, draft, err == nil && 0 <= i && i < valueCount && strconv.Itoa(i) == digits && validKey(key, maxLongKey)
}

// lockTarget is the directory itself where that can be locked, since a lock
// file can be deleted from under its holder.
func (d *directory) lockTarget() (path string, flag int) {
	if runtime.GOOS == "windows" {
		return d.file(lockName), os.O_RDWR | os.O_CREATE
	}
	return d.path, os.O_RDONLY
}

// acquire creates the directory if need be and locks it, in place of any
// directory that was locked before.
func (d *directory) acquire() error {
	if err := d.make(); err != nil {
		return err
	}
	f, err := d.hold(d.lockTarget())
	if err != nil {
		return err
	}
	locked, err := f.TryLock(vfs.Exclusive)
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
func (d *directory) make() error {
	var parents []string
	for path := d.path; d.synced && path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := d.fs.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		parents = append(parents, filepath.Dir(path))
	}
	err := d.fs.MkdirAll(d.path, 0o777)
	for _, parent := range parents {
		if err == nil {
			err = d.fs.SyncDir(parent)
		}
	}
	return err
}

func (d *directory) release() error { return unlock(d.lock.Swap(nil)) }

// unlock does not rely on Close, because a child process between fork and exec
// shares the descriptor, and with it the lock.
func unlock(f *heldFile) error {
	if f == nil {
		return nil
	}
	return errors.Join(f.Unlock(), f.Close())
}

func (d *directory) hold(path string, flag int) (*heldFile, error) {
	f, err := d.fs.OpenFile(path, flag, 0o666)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &heldFile{f, info}, nil
}

// leadsTo reports whether path still names f.
func (d *directory) leadsTo(path string, f *heldFile) (bool, error) {
	var held fs.FileInfo // nil is the same as no file
	if f != nil {
		held = f.info
	}
	err := vfs.StillAt(d.fs, path, held)
	return err == nil, ignoreMissing(err)
}

// checkOwned must pass before a file is deleted or replaced.
func (d *directory) checkOwned() error {
	path, _ := d.lockTarget()
	same, err := d.leadsTo(path, d.lock.Load())
	if err == nil && !same {
		return errDirectoryGone
	}
	return err
}

// create makes a new file. It never writes through a leftover, which someone
// may still have open, or which may be a link.
func (d *directory) create(path string) (vfs.File, error) {
	const flag = os.O_WRONLY | os.O_CREATE | os.O_EXCL
	f, err := d.fs.OpenFile(path, flag, 0o666)
	if !errors.Is(err, fs.ErrExist) {
		return f, err
	}
	if err := d.remove(path); err != nil {
		return nil, err
	}
	return d.fs.OpenFile(path, flag, 0o666)
}

// remove deletes those of the files that exist.
func (d *directory) remove(paths ...string) error {
	if len(paths) == 0 {
		return nil
	}
	err := d.checkOwned()
	if err != nil {
		return err
	}
	for _, path := range paths {
		err = errors.Join(err, ignoreMissing(d.fs.Remove(path)))
	}
	return err
}

func (d *directory) sync() error { return d.fs.SyncDir(d.path) }

// eachValueFile visits the files that are named like values or drafts, without
// holding the whole listing in memory. It goes on after an error from visit,
// and returns the first.
func (d *directory) eachValueFile(valueCount int, visit func(path, key string, draft bool) error) error {
	listing, err := vfs.Open(d.fs, d.path)
	if err != nil {
		return err
	}
	defer func() { _ = listing.Close() }()
	var first error
	for {
		batch, err := listing.OS().ReadDir(512)
		for _, file := range batch {
			if key, draft, ok := parseName(file.Name(), valueCount); ok && !file.IsDir() {
				if err := visit(d.file(file.Name()), key, draft); first == nil {
					first = err
				}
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
