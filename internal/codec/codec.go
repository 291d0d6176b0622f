// Package codec turns keys and values into bytes that are the same on every
// platform, and back.
//
// The encodings of a [Key] codec compare, as bytes, the way their keys do; but
// see [Key.Sorted]. A [Value] codec packs plain data, stores strings raw and writes the
// rest as MessagePack. Both work from a plan that is built once for each type,
// and both refuse a type that would not read back as it was written.
//
// Encodings carry neither a checksum nor a description of their type. Callers
// verify the bytes and compare a [Fingerprint] before they decode. Decoding is
// safe on any input all the same, and its result never aliases the input.
//
// docs/formats/map.md gives the encodings byte by byte.
package codec

import (
	"reflect"
	"sync"

	"github.com/larder/larder/internal/errs"
)

// Variable is the width of a type whose encodings differ in length.
const Variable = -1

// The limits apply to encoding and to decoding alike.
const (
	MaxKeySize   = 64 << 10  // bytes in an encoded key
	MaxValueSize = 256 << 20 // bytes in an encoded value
	MaxDepth     = 10_000    // levels of nesting; this is also what stops a cycle
)

var (
	// ErrType reports a type that cannot be stored, or such a value inside an any.
	// It also matches errs.Invalid.
	ErrType = errs.Sentinel("wrong or unsupported type", errs.Invalid)
	// ErrTooLarge reports a key or value beyond one of the limits.
	ErrTooLarge = errs.TooLarge
	// ErrCorrupt reports bytes that are no encoding of the type.
	ErrCorrupt = errs.Corrupt
)

var (
	errKeySize   = errs.Because(ErrTooLarge, "key of more than %d bytes", MaxKeySize)
	errValueSize = errs.Because(ErrTooLarge, "value of more than %d bytes", MaxValueSize)
	errDepth     = errs.Because(ErrTooLarge, "cyclic, or nested more than %d deep", MaxDepth)

	errShort    = errs.Because(ErrCorrupt, "encoding ends early")
	errTrailing = errs.Because(ErrCorrupt, "bytes after the end of the encoding")
	errRange    = errs.Because(ErrCorrupt, "encoding does not fit its type")
	errOverlong = errs.Because(ErrCorrupt, "encoding is beyond the limits on size and depth")
)

// codecs caches the codecs that have been built, by their type.
var codecs sync.Map

// cached returns the codec of type C, and builds it on first use.
func cached[C any](build func() (*C, error)) (*C, error) {
	c, err := lookUp(reflect.TypeFor[C](), func() (any, error) { return build() })
	if err != nil {
		return nil, err
	}
	return c.(*C), nil
}

// lookUp is the part of cached that need not be compiled again for each type.
func lookUp(id reflect.Type, build func() (any, error)) (any, error) {
	if c, ok := codecs.Load(id); ok {
		return c, nil
	}
	c, err := build()
	if err != nil {
		return nil, err
	}
	first, _ := codecs.LoadOrStore(id, c)
	return first, nil
}

// A varPool recycles heap-allocated variables. A variable that is passed to
// reflection escapes to the heap, so reflection gets a pooled copy instead of the
// caller's own.
type varPool[T any] struct{ pool sync.Pool }

// get returns a pointer to a zero T.
func (c *varPool[T]) get() *T {
	if p, ok := c.pool.Get().(*T); ok {
		return p
	}
	return new(T)
}

func (c *varPool[T]) put(p *T) {
	var zero T
	*p = zero
	c.pool.Put(p)
}
