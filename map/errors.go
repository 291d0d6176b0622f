package sortedmap

import (
	"fmt"

	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/errs"
)

// Test for these errors with [errors.Is]. Data from a later version of the
// format gives an error that matches [errors.ErrUnsupported].
var (
	// ErrCorrupt reports damaged data.
	ErrCorrupt = errs.Corrupt
	// ErrType reports data that was written with other key or value types, or a
	// type that cannot be stored. It also matches [ErrInvalid].
	ErrType = codec.ErrType
	// ErrInvalid is matched by every [ErrType], as in larder's other packages. It
	// also matches [io/fs.ErrInvalid].
	ErrInvalid = errs.Invalid
	// ErrTooLarge reports a key or value that is too long or too deeply nested
	// to be serialized.
	ErrTooLarge = errs.TooLarge
)

func wrap(op string, err error) error { return errs.Wrap("sortedmap", op, "", err) }

func wrapKey[K any](op string, key K, err error) error {
	return errs.Wrap("sortedmap", op, fmt.Sprint(key), err)
}

// orPanic panics if a key cannot be handled: Map's methods return no errors.
func orPanic[T any](x T, err error) T {
	if err != nil {
		panic(wrap("key", err))
	}
	return x
}
