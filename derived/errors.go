package derived

import (
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
)

// Errors come wrapped with the operation and its name or path, so test for them with [errors.Is].
var (
	// ErrNotFound is a miss. It also matches [io/fs.ErrNotExist].
	ErrNotFound = errs.NotFound
	// ErrInvalid is a bad argument or setting. It also matches [io/fs.ErrInvalid].
	ErrInvalid = errs.Invalid
	// ErrType is a type that a [Typed] cannot store. It also matches [ErrInvalid].
	ErrType = codec.ErrType
	// ErrTooLarge means that an object alone exceeds [Limits.Bytes]. Nothing was saved or evicted.
	ErrTooLarge = errs.TooLarge
	// ErrChanged means that a file or tree changed while it was being saved. Nothing was saved.
	ErrChanged = tree.ErrChanged
	// ErrCorrupt means that stored content is not what was saved. The object has been dropped,
	// so the next look-up is a miss.
	ErrCorrupt = errs.Corrupt
	// ErrClosed means that the cache or handle is closed. It also matches [io/fs.ErrClosed].
	ErrClosed = errs.Closed
)

func wrap(op, subject string, err error) error { return errs.Wrap("derived", op, subject, err) }
