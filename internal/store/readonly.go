package store

import (
	"io/fs"
	"os"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

var errReadOnlyCache = errs.Sentinel("the cache is read-only", fs.ErrPermission)

// A readOnlyFS refuses every change, so that the parts of a store behave as
// they do in a folder that they may not write.
type readOnlyFS struct {
	vfs.FS
	reason error
}

// OpenFile opens an existing file for reading, even if asked to create it.
func (r readOnlyFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if flag&^os.O_CREATE != os.O_RDONLY {
		return nil, r.reason
	}
	return r.FS.OpenFile(name, os.O_RDONLY, perm)
}

func (r readOnlyFS) Rename(_, _ string) error               { return r.reason }
func (r readOnlyFS) Remove(string) error                    { return r.reason }
func (r readOnlyFS) RemoveAll(string) error                 { return r.reason }
func (r readOnlyFS) MkdirAll(string, fs.FileMode) error     { return r.reason }
func (r readOnlyFS) Chtimes(_ string, _, _ time.Time) error { return r.reason }
func (r readOnlyFS) Mkdir(string, fs.FileMode) error        { return r.reason }
func (r readOnlyFS) Chmod(string, fs.FileMode) error        { return r.reason }
func (r readOnlyFS) Link(_, _ string) error                 { return r.reason }
func (r readOnlyFS) Symlink(_, _ string) error              { return r.reason }
func (r readOnlyFS) Exchange(_, _ string) error             { return r.reason }
func (r readOnlyFS) OpenRoot(string) (vfs.Root, error)      { return nil, r.reason }

func (r readOnlyFS) Clone(string, vfs.File) (vfs.File, bool, error) { return nil, false, r.reason }
