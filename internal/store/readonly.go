package store

import (
	"io/fs"
	"os"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

var errReadOnlyCache = errs.Sentinel("the cache is read-only", fs.ErrPermission)

// A readOnlyFS refuses every change, so that the parts of a read-only Cache
// behave as they do in a folder that they may not write.
type readOnlyFS struct{ vfs.FS }

// OpenFile opens an existing file for reading, even if asked to create it.
func (r readOnlyFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if flag&^os.O_CREATE != os.O_RDONLY {
		return nil, errReadOnlyCache
	}
	return r.FS.OpenFile(name, os.O_RDONLY, perm)
}

func (readOnlyFS) Rename(_, _ string) error               { return errReadOnlyCache }
func (readOnlyFS) Remove(string) error                    { return errReadOnlyCache }
func (readOnlyFS) RemoveAll(string) error                 { return errReadOnlyCache }
func (readOnlyFS) MkdirAll(string, fs.FileMode) error     { return errReadOnlyCache }
func (readOnlyFS) Chtimes(_ string, _, _ time.Time) error { return errReadOnlyCache }
