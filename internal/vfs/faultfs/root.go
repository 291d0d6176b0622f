package faultfs

import (
	"io/fs"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// OpenRoot implements [vfs.FS]. The hook sees each name joined to the root's path.
func (f *FS) OpenRoot(name string) (vfs.Root, error) {
	return f.openRoot(name, func(string) (vfs.Root, error) { return vfs.OS.OpenRoot(name) })
}

func (f *FS) openRoot(path string, open func(string) (vfs.Root, error)) (vfs.Root, error) {
	inner, err := look(f, Open, path, open)
	if err != nil {
		return nil, err
	}
	f.open.Add(1)
	return &root{fs: f, inner: inner, dir: path}, nil
}

type root struct {
	fs    *FS
	inner vfs.Root
	dir   string
}

func (r *root) path(name string) string { return filepath.Join(r.dir, name) }

func (r *root) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	return r.fs.openWith(r.path(name), flag, func() (vfs.File, error) { return r.inner.OpenFile(name, flag, perm) })
}

func (r *root) OpenRoot(name string) (vfs.Root, error) {
	return r.fs.openRoot(r.path(name), func(string) (vfs.Root, error) { return r.inner.OpenRoot(name) })
}

func (r *root) Mkdir(name string, perm fs.FileMode) error {
	return r.fs.change(Mkdir, r.path(name), func() error { return r.inner.Mkdir(name, perm) })
}

func (r *root) Link(oldname, newname string) error {
	return r.fs.change(Link, r.path(newname), func() error { return r.inner.Link(oldname, newname) })
}

func (r *root) Symlink(oldname, newname string) error {
	return r.fs.change(Link, r.path(newname), func() error { return r.inner.Symlink(oldname, newname) })
}

func (r *root) Chmod(name string, mode fs.FileMode) error {
	return r.fs.change(Chmod, r.path(name), func() error { return r.inner.Chmod(name, mode) })
}

func (r *root) Chtimes(name string, atime, mtime time.Time) error {
	return r.fs.change(Chtimes, r.path(name), func() error { return r.inner.Chtimes(name, atime, mtime) })
}

func (r *root) Lchtimes(name string, t time.Time) error {
	return r.fs.change(Chtimes, r.path(name), func() error { return r.inner.Lchtimes(name, t) })
}

func (r *root) ReadDir() ([]fs.DirEntry, error) {
	return look(r.fs, ReadDir, r.dir, func(string) ([]fs.DirEntry, error) { return r.inner.ReadDir() })
}

func (r *root) Close() error {
	r.fs.open.Add(-1)
	return r.inner.Close()
}
