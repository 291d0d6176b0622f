package store

import (
	"errors"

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
)

// Options configures a [Store] or a [Cache].
type Options struct {
	// FS defaults to [vfs.OS].
	FS vfs.FS
	// Fault, if set, is told of the faults that no call returns. It runs under
	// none of this package's locks.
	Fault func(error)
}

func (o Options) fs() vfs.FS {
	if o.FS == nil {
		return vfs.OS
	}
	return o.FS
}
