package memcache

import (
	"fmt"
	"syscall"

	"github.com/larder/larder/internal/errs"
)

// Errors are wrapped with the operation and the key. Test for them with [errors.Is].
var (
	// ErrNotFound means that the key is not in the cache or a Loader's source, or
	// that a [Ref] has been released before. It also
	// matches [io/fs.ErrNotExist] and [syscall.ENOENT].
	ErrNotFound = errs.Sentinel("not found", errs.NotFound, syscall.ENOENT)
	// ErrInvalid means a negative cost, limit or duration, settings that exclude
	// each other, a zero [Ref], a nil function, or a key that is unequal to itself,
	// such as NaN. It also matches [io/fs.ErrInvalid] and [syscall.EINVAL].
	ErrInvalid = errs.Sentinel("invalid argument", errs.Invalid, syscall.EINVAL)
	// ErrClosed means that [Cache.Close] has been called. It also matches
	// [io/fs.ErrClosed].
	ErrClosed = errs.Closed
)

var (
	errUnequalKey = errs.Because(ErrInvalid, "the key is not equal to itself")
	errNilLoad    = errs.Because(ErrInvalid, "the load function is nil")
	errNilFunc    = errs.Because(ErrInvalid, "the function is nil")
	errZeroRef    = opError("Release", errs.Because(ErrInvalid, "the Ref is zero"))
	errReleased   = opError("Release", errs.Because(ErrNotFound, "the Ref was already released"))
)

func opError(op string, err error) error { return errs.Wrap("memcache", op, "", err) }

// A keyError keeps its key unformatted, since most misses are never printed.
type keyError[K comparable] struct {
	op  string
	key K
	err error
}

func (e *keyError[K]) Unwrap() error { return e.err }

func (e *keyError[K]) Error() string {
	return errs.Wrap("memcache", e.op, fmt.Sprint(e.key), e.err).Error()
}

func withKey[K comparable](op string, key K, err error) error {
	if err == nil {
		return nil
	}
	return &keyError[K]{op, key, err}
}

// checkKey refuses a key that could be stored but never found again.
func checkKey[K comparable](key K) error {
	if key != key { // true of NaN and of anything that holds one
		return errUnequalKey
	}
	return nil
}

func checkNotNegative[N ~int | ~int64](name string, n N) error {
	if n < 0 {
		return errs.Because(ErrInvalid, "%s is negative (%v)", name, n)
	}
	return nil
}
