package vfs

import (
	"io/fs"
	"os"
	"time"
)

// A Root is an open folder. Its methods act as those of [os.Root]: names are
// relative to the folder and cannot lead out of it, and what is beneath it may
// be deeper than a path can be long.
type Root interface {
	OpenFile(name string, flag int, perm fs.FileMode) (File, error)
	OpenRoot(name string) (Root, error)
	Mkdir(name string, perm fs.FileMode) error
	Link(oldname, newname string) error
	Symlink(oldname, newname string) error
	Chmod(name string, mode fs.FileMode) error
	Chtimes(name string, atime, mtime time.Time) error
	// Lchtimes sets both times of a symbolic link itself. Windows cannot.
	Lchtimes(name string, t time.Time) error
	// ReadDir returns the folder's own entries in no particular order.
	ReadDir() ([]fs.DirEntry, error)
	Close() error
}

func (osFS) OpenRoot(name string) (Root, error) { return wrapRoot(os.OpenRoot(name)) }

type osRoot struct{ *os.Root }

func wrapRoot(root *os.Root, err error) (Root, error) {
	if err != nil {
		return nil, err
	}
	return osRoot{root}, nil
}

func (r osRoot) OpenRoot(name string) (Root, error) { return wrapRoot(r.Root.OpenRoot(name)) }

func (r osRoot) OpenFile(name string, flag int, perm fs.FileMode) (File, error) {
	f, err := r.Root.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (r osRoot) ReadDir() ([]fs.DirEntry, error) {
	dir, err := r.Open(".")
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	return dir.ReadDir(-1)
}
