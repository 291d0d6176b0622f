// Package faultfs is a [vfs.FS] for tests. It works on real files, so that
// locks, mappings and other programs see them, but it can fail any call, run
// out of space, and show what a power loss would leave.
package faultfs

import (
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// An Op names a kind of call.
type Op string

// The calls that can be made to fail. Create is a Clone, or an OpenFile with
// O_CREATE. Rename covers Exchange, and Link both kinds of link.
// Unlock never fails, and a Close that fails still closes.
const (
	Open     Op = "open"
	Create   Op = "create"
	Rename   Op = "rename"
	Link     Op = "link"
	Readlink Op = "readlink"
	Remove   Op = "remove"
	Mkdir    Op = "mkdir"
	ReadDir  Op = "readdir"
	Stat     Op = "stat"
	Chtimes  Op = "chtimes"
	SyncDir  Op = "syncdir"
	Read     Op = "read"
	Write    Op = "write"
	Chmod    Op = "chmod"
	Truncate Op = "truncate"
	Allocate Op = "allocate"
	Sync     Op = "sync"
	Lock     Op = "lock"
	Map      Op = "map"
	Close    Op = "close"
)

// The errors that an FS makes up.
var (
	ErrInjected error = syscall.EIO
	ErrFull     error = syscall.ENOSPC
)

// A Hook runs before each call, under no lock, so it may block or call
// [FS.Crash]. If it returns an error, the call fails with it; a failed write
// leaves half of its bytes. For Rename, path is the old name.
type Hook func(op Op, path string) error

// An FS is safe for concurrent use.
type FS struct {
	root  string
	hook  atomic.Pointer[Hook]
	calls atomic.Int64
	open  atomic.Int64

	mu   sync.Mutex // held over each change to the disk, so that Crash sees none half made
	free int64
	disk disk
}

var _ vfs.FS = (*FS)(nil)

// New returns a healthy FS. What is under root now counts as synced. Paths
// outside root can fail too, but take no part in a crash.
func New(root string) *FS {
	f := &FS{root: filepath.Clean(root), free: math.MaxInt64}
	f.disk.load(f.root)
	return f
}

// SetHook replaces the hook. With nil, calls succeed again.
func (f *FS) SetHook(h Hook) { f.hook.Store(&h) }

// FailNth makes the nth call from now fail, counting from 1, and no other.
// The result reports whether that call has come, which ends a sweep over n.
func (f *FS) FailNth(n int) (reached func() bool) { return f.failCalls(int64(n), int64(n)) }

// FailFrom is like FailNth, but every later call fails too, as if the process
// had died there.
func (f *FS) FailFrom(n int) (reached func() bool) { return f.failCalls(int64(n), math.MaxInt64) }

func (f *FS) failCalls(first, last int64) func() bool {
	var seen atomic.Int64
	f.SetHook(func(Op, string) error {
		n := seen.Add(1)
		if first <= n && n <= last {
			return ErrInjected
		}
		return nil
	})
	return func() bool { return seen.Load() >= first }
}

// SetFree lets files grow by n more bytes before writes fail with [ErrFull].
// Removing a file gives its bytes back. A negative n lifts the limit.
func (f *FS) SetFree(n int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.free = n
	if n < 0 {
		f.free = math.MaxInt64
	}
}

// Calls returns the number of calls so far.
func (f *FS) Calls() int { return int(f.calls.Load()) }

// OpenFiles returns the number of files that are open.
func (f *FS) OpenFiles() int { return int(f.open.Load()) }

func (f *FS) enter(op Op, path string) error {
	f.calls.Add(1)
	if h := f.hook.Load(); h != nil && *h != nil {
		if err := (*h)(op, path); err != nil {
			return &fs.PathError{Op: string(op), Path: path, Err: err}
		}
	}
	return nil
}

// change runs a call that alters the disk.
func (f *FS) change(op Op, path string, do func() error) error {
	if err := f.enter(op, path); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return do()
}

// look runs a call that alters nothing.
func look[T any](f *FS, op Op, path string, do func(string) (T, error)) (T, error) {
	if err := f.enter(op, path); err != nil {
		var zero T
		return zero, err
	}
	return do(path)
}

func (f *FS) refundLocked(n int64) { f.free += min(n, math.MaxInt64-f.free) }

// OpenFile implements [vfs.FS].
func (f *FS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	return f.openWith(name, flag, func() (vfs.File, error) { return vfs.OS.OpenFile(name, flag, perm) })
}

// openWith tracks the file at name, which open opens.
func (f *FS) openWith(name string, flag int, open func() (vfs.File, error)) (opened vfs.File, err error) {
	op := Open
	if flag&os.O_CREATE != 0 {
		op = Create
	}
	err = f.change(op, name, func() error {
		before, statErr := os.Stat(name)
		inner, err := open()
		if err != nil {
			return err
		}
		if statErr == nil && flag&os.O_TRUNC != 0 {
			f.refundLocked(before.Size())
		}
		if statErr != nil {
			f.disk.forget(name)
		}
		f.open.Add(1)
		opened = &file{File: inner, fs: f, node: f.disk.find(name), appends: flag&os.O_APPEND != 0}
		return nil
	})
	return opened, err
}

// Rename implements [vfs.FS].
func (f *FS) Rename(oldname, newname string) error {
	return f.change(Rename, oldname, func() error {
		moved := f.disk.find(oldname)
		replaced := f.disk.find(newname)
		size := replaced.capture()
		if err := vfs.OS.Rename(oldname, newname); err != nil {
			return err
		}
		f.refundLocked(size)
		f.disk.rename(oldname, newname, moved)
		return nil
	})
}

// Exchange implements [vfs.FS].
func (f *FS) Exchange(a, b string) error {
	return f.change(Rename, a, func() error {
		first, second := f.disk.find(a), f.disk.find(b)
		if err := vfs.OS.Exchange(a, b); err != nil {
			return err
		}
		between := a + "\x00" // which no real file is called
		f.disk.rename(a, between, first)
		f.disk.rename(b, a, second)
		f.disk.rename(between, b, first)
		return nil
	})
}

// Clone implements [vfs.FS]. It never shares blocks, so the caller's copying can fail.
func (f *FS) Clone(name string, _ vfs.File) (dst vfs.File, cloned bool, err error) {
	dst, err = vfs.Create(f, name)
	return dst, false, err
}

// Link implements [vfs.FS]. In a crash the two names count as separate files.
func (f *FS) Link(oldname, newname string) error {
	return f.change(Link, newname, func() error { return vfs.OS.Link(oldname, newname) })
}

// Symlink implements [vfs.FS].
func (f *FS) Symlink(oldname, newname string) error {
	return f.change(Link, newname, func() error { return vfs.OS.Symlink(oldname, newname) })
}

// Readlink implements [vfs.FS].
func (f *FS) Readlink(name string) (string, error) { return look(f, Readlink, name, vfs.OS.Readlink) }

// Remove implements [vfs.FS].
func (f *FS) Remove(name string) error {
	return f.change(Remove, name, func() error { return f.removeLocked(name) })
}

func (f *FS) removeLocked(name string) error {
	size := f.disk.find(name).capture()
	if err := vfs.OS.Remove(name); err != nil {
		return err
	}
	f.refundLocked(size)
	f.disk.forget(name)
	return nil
}

// RemoveAll implements [vfs.FS].
func (f *FS) RemoveAll(name string) error {
	return f.change(Remove, name, func() error {
		for path := range regularFiles(name) {
			if err := f.removeLocked(path); err != nil {
				return err
			}
		}
		return vfs.OS.RemoveAll(name)
	})
}

// MkdirAll implements [vfs.FS].
func (f *FS) MkdirAll(name string, perm fs.FileMode) error {
	return f.change(Mkdir, name, func() error { return vfs.OS.MkdirAll(name, perm) })
}

// Mkdir implements [vfs.FS].
func (f *FS) Mkdir(name string, perm fs.FileMode) error {
	return f.change(Mkdir, name, func() error { return vfs.OS.Mkdir(name, perm) })
}

// Chmod implements [vfs.FS].
func (f *FS) Chmod(name string, mode fs.FileMode) error {
	return f.change(Chmod, name, func() error { return vfs.OS.Chmod(name, mode) })
}

// Chtimes implements [vfs.FS].
func (f *FS) Chtimes(name string, atime, mtime time.Time) error {
	return f.change(Chtimes, name, func() error { return vfs.OS.Chtimes(name, atime, mtime) })
}

// SyncDir implements [vfs.FS]. It syncs only the model, which keeps tests quick.
func (f *FS) SyncDir(name string) error {
	return f.change(SyncDir, name, func() error {
		_, err := os.Stat(name)
		f.disk.syncDir(name)
		return err
	})
}

// ReadDir implements [vfs.FS].
func (f *FS) ReadDir(name string) ([]fs.DirEntry, error) {
	return look(f, ReadDir, name, vfs.OS.ReadDir)
}

// Stat implements [vfs.FS].
func (f *FS) Stat(name string) (fs.FileInfo, error) { return look(f, Stat, name, vfs.OS.Stat) }

// Lstat implements [vfs.FS].
func (f *FS) Lstat(name string) (fs.FileInfo, error) { return look(f, Stat, name, vfs.OS.Lstat) }
