package lrudisk

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
)

// Errors wrap these with the operation and the key or directory. Test for them
// with [errors.Is].
var (
	// ErrNotFound is a miss. It also matches [io/fs.ErrNotExist].
	ErrNotFound = errs.NotFound
	// ErrInvalid reports a bad key, index, option or type. It also matches
	// [io/fs.ErrInvalid].
	ErrInvalid = errs.Invalid
	// ErrType reports a type that a [Typed] cannot store. It also matches [ErrInvalid].
	ErrType = codec.ErrType
	// ErrBusy reports that the key already has an [Editor].
	ErrBusy = errors.New("entry is being edited")
	// ErrStale reports that an entry changed after a [Snapshot] was taken, or
	// was removed while an [Editor] was open.
	ErrStale = errors.New("entry has changed or been removed")
	// ErrIncomplete reports a commit that lacks one of the entry's values.
	ErrIncomplete = errors.New("entry is incomplete")
	// ErrTooLarge reports a value over 2^31-1 bytes or an entry over
	// [Options.MaxBytes].
	ErrTooLarge = errs.TooLarge
	// ErrCorrupt reports a value that is not what was committed. The entry is
	// dropped, so the next Get misses.
	ErrCorrupt = errs.Corrupt
	// ErrLocked reports that another Cache, in any process, has the directory.
	ErrLocked = cachedir.ErrLocked
	// ErrReadOnly reports a change to a cache that has [Options.ReadOnly]. It also
	// matches [ErrInvalid] and [io/fs.ErrPermission].
	ErrReadOnly = errs.Sentinel("the cache is read-only", ErrInvalid, fs.ErrPermission)
	// ErrClosed reports the use of a closed Cache or Snapshot, or of an Editor
	// that has ended. It also matches [io/fs.ErrClosed].
	ErrClosed = errs.Closed
)

func wrap(op, subject string, err error) error { return errs.Wrap("lrudisk", op, subject, err) }
