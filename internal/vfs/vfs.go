// Package vfs is the seam between the caches and the file system. [OS] is the
// real thing, and package faultfs is the double that fails.
//
// Paths and errors are those of package os.
package vfs

import (
	"io"
	"io/fs"
	"os"
	"time"
)

// An FS is a file system. Its methods act as their namesakes in package os.
type FS interface {
	// OpenFile opens a file that others may still rename or remove, on
	// Windows too. Child processes do not inherit it.
	OpenFile(name string, flag int, perm fs.FileMode) (File, error)
	OpenRoot(name string) (Root, error)
	// Rename atomically replaces newname, if it exists.
	Rename(oldname, newname string) error
	// Exchange atomically swaps two names. Only Linux and macOS can, and not on
	// every file system.
	Exchange(a, b string) error
	// Clone creates name as [Create] does. Where the file system allows, the new
	// file shares src's blocks until either is written. Then cloned is true, and
	// dst may be open only for reading. Otherwise dst is empty.
	Clone(name string, src File) (dst File, cloned bool, err error)
	Link(oldname, newname string) error
	Symlink(oldname, newname string) error
	Readlink(name string) (string, error)
	Remove(name string) error
	RemoveAll(name string) error
	Mkdir(name string, perm fs.FileMode) error
	MkdirAll(name string, perm fs.FileMode) error
	// ReadDir returns a folder's entries in no particular order.
	ReadDir(name string) ([]fs.DirEntry, error)
	Stat(name string) (fs.FileInfo, error)
	Lstat(name string) (fs.FileInfo, error)
	Chmod(name string, mode fs.FileMode) error
	Chtimes(name string, atime, mtime time.Time) error
	// SyncDir makes the creations, renames and removals in a folder survive a
	// power loss.
	SyncDir(name string) error
}

// A File is an open file.
type File interface {
	io.ReadWriteSeeker
	io.ReaderAt
	io.WriterAt
	io.Closer
	Name() string
	Stat() (fs.FileInfo, error)
	Chmod(mode fs.FileMode) error
	Truncate(size int64) error
	// Sync makes the content, but not the name, survive a power loss. Only
	// Linux promises that for what was written through a mapping.
	Sync() error
	// Allocate grows the file to at least size bytes and reserves their space,
	// so that a full disk is an error here rather than a fault in a mapping.
	// Nobody else may be growing the file.
	Allocate(size int64) error

	// Lock waits for an advisory lock on the file. The lock belongs to this
	// File, not to the process: two Files in one process exclude each other,
	// and two goroutines with one File do not. It ends with Unlock, Close or
	// the process. Unlock before locking again in another mode.
	Lock(mode LockMode) error
	// TryLock is Lock that reports false rather than wait.
	TryLock(mode LockMode) (bool, error)
	Unlock() error

	// Map maps the first size bytes, shared with other processes. The size
	// must be positive and within the file. The mapping outlives Close, and on
	// Linux it keeps the File's lock held too, so Unlock such a file.
	Map(size int, writable bool) (Mapping, error)

	// OS returns the underlying file, which Close closes. What is done
	// through it bypasses the seam.
	OS() *os.File
}

// A LockMode says whom a lock excludes.
type LockMode int

// Any number of Shared locks can be held at once, or one Exclusive lock.
const (
	Shared LockMode = iota
	Exclusive
)

// Open opens a file for reading.
func Open(fsys FS, name string) (File, error) { return fsys.OpenFile(name, os.O_RDONLY, 0) }

// StillAt fails with [fs.ErrNotExist] if path names no file, or another than the
// one that was describes.
func StillAt(fsys FS, path string, was fs.FileInfo) error {
	info, err := fsys.Stat(path)
	if err == nil && !os.SameFile(info, was) {
		return &fs.PathError{Op: "stat", Path: path, Err: fs.ErrNotExist}
	}
	return err
}
