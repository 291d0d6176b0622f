package metacache

import (
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/warn"
)

// Errors are wrapped, so test for these with [errors.Is].
var (
	// ErrInvalid is a bad name, validity or option. It also matches [io/fs.ErrInvalid].
	ErrInvalid = errs.Invalid
	// ErrType is a key or value of a type that cannot be stored. It also matches [ErrInvalid].
	ErrType = codec.ErrType
	// ErrTooLarge, from [Cache.Err], is a key or value beyond the limits.
	ErrTooLarge = errs.TooLarge
	// ErrCorrupt, from [Cache.Err], means that a file was damaged.
	ErrCorrupt = errs.Corrupt
)

// The kinds of fault, each of which is logged once.
const (
	noToken     = "metacache: cannot tell which entries are valid; going on in memory"
	diskFailed  = "metacache: cannot use the disk; entries may not outlast this process"
	damaged     = "metacache: found damaged files; entries may have been dropped"
	otherTypes  = "metacache: ignoring entries of other key or value types"
	newerFormat = "metacache: leaving alone a file of a newer format"
	unencodable = "metacache: cannot store an entry"
	notShared   = "metacache: this file system cannot be shared with processes that reach the folder in another way"
	notEvicted  = "metacache: cannot remove an old token's files"
)

// Err returns the first fault that the cache has survived, or nil. Most programs
// need not ask, since a fault costs entries and never gives a key a value that it did not
// have. But while the disk cannot be written, other processes do not see this one's writes.
func (c *Cache[K, V]) Err() error {
	if err := c.faults.first.Load(); err != nil {
		return *err
	}
	return nil
}

// A faultLog holds the faults that a cache has survived. It is safe for
// concurrent use.
type faultLog struct {
	name  string // the cache's
	log   *warn.Logger
	first atomic.Pointer[error]
}

// record notes a fault, if err is one, and returns it wrapped. It calls the
// user's logger, so no lock may be held.
func (l *faultLog) record(kind, op string, err error) error {
	if err == nil {
		return nil
	}
	wrapped := errs.Wrap("metacache", op, l.name, err)
	l.first.CompareAndSwap(nil, &wrapped)
	l.log.Once(kind, err, slog.String("cache", l.name))
	return wrapped
}

// kindOf classifies an error of the store.
func kindOf(err error) string {
	switch {
	case errors.Is(err, store.ErrNewer):
		return newerFormat
	case errors.Is(err, store.ErrNotShared):
		return notShared
	case errors.Is(err, errs.TooLarge):
		return unencodable
	case errors.Is(err, store.ErrSchema):
		return otherTypes
	case errors.Is(err, store.ErrDamaged):
		return damaged
	}
	return diskFailed
}
