package store

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// The errors that callers tell apart.
var (
	ErrDamaged = errs.Corrupt
	ErrClosed  = errs.Closed
	ErrNewer   = manifest.ErrNewer
	ErrSchema  = errors.New("written with other key or value types")
	// ErrNotShared means that the folder is used through two mounts which do not
	// share their mappings and locks.
	ErrNotShared = errs.Sentinel("this file system cannot be shared", fs.ErrPermission)
)

// Options configures a [Store] or a [Cache].
type Options struct {
	// FS defaults to [vfs.OS].
	FS vfs.FS
	// Fault, if set, is told of the faults that no call returns. It runs under
	// none of this package's locks.
	Fault func(error)
}
