package codec

import (
	"bytes"
	"reflect"
)

// A Key encodes keys of type K so that equal keys, and only those, have equal
// encodings. It is safe for concurrent use.
type Key[K any] struct {
	plan           *plan
	fingerprint    Fingerprint
	byteArray      bool
	sorted, legacy *Key[K]
	inexact        *Key[K] // in the sorted codec of a K that holds a URL
	memory
	vars varPool[K]
}

// NewKey returns the codec for K. Its error matches [ErrType].
func NewKey[K any]() (*Key[K], error) {
	return cached(func() (*Key[K], error) {
		legacy, _, err := newKey[K](editionLegacy)
		if err != nil {
			return nil, err
		}
		// A later edition accepts every type that the first does.
		exact, exactPlanner, _ := newKey[K](editionExact)
		sorted, sortedPlanner, _ := newKey[K](editionSorted)
		if sortedPlanner.plans[inexactURL.of] != nil {
			sorted.inexact, _, _ = newKey[K](editionInexact)
		}
		exact.sorted, sorted.sorted = exact, sorted
		if exactPlanner.revised {
			exact.legacy = legacy
		}
		if sortedPlanner.revised {
			exact.sorted, sorted.legacy = sorted, legacy
		}
		return exact, nil
	})
}

func newKey[K any](e edition) (*Key[K], *planner, error) {
	pl := newPlanner(asKey, e)
	p, err := pl.root(reflect.TypeFor[K]())
	if err != nil {
		return nil, nil, err
	}
	c := &Key[K]{plan: p, fingerprint: digest(describe(p, asKey)), memory: newMemory(p)}
	c.byteArray = p.form == formArray && p.elem.isByte()
	return c, pl, nil
}

// Sorted returns a codec whose encodings sort as the keys do. That is c itself
// unless K holds a netip type, a big number or a URL. For those, c keeps to the
// fingerprint and, where it can, the bytes by which caches already find their
// entries, and the sorted codec has a fingerprint of its own.
func (c *Key[K]) Sorted() *Key[K] { return c.sorted }

// Legacy returns the codec with which release 1 encoded K, or nil if c gives the
// same bytes. An entry that is missing under c may be there under this one.
//
// The codec from [NewKey] can share a key space with its legacy one: they have the
// same fingerprint, it decodes the bytes of both, and they give equal bytes only for
// equal keys.
func (c *Key[K]) Legacy() *Key[K] { return c.legacy }

// LegacyEncoding returns the bytes by which release 1 knew key, unless they are
// those that c gives it or release 1 could not have stored it.
func (c *Key[K]) LegacyEncoding(key K) (encoded []byte, ok bool) {
	if c.legacy == nil {
		return nil, false
	}
	encoded, err := c.legacy.Append(nil, key)
	current, _ := c.Append(nil, key)
	return encoded, err == nil && !bytes.Equal(encoded, current)
}

// InexactEncoding is for a codec from [Key.Sorted]. If K holds a URL, it returns
// the encoding for a key of which only as much is known as the legacy codec kept.
// That sorts just before the exact one, and c decodes it too.
func (c *Key[K]) InexactEncoding(key K) (encoded string, ok bool) {
	if c.inexact == nil {
		return "", false
	}
	encoded, err := c.inexact.String(key)
	return encoded, err == nil
}

// Width returns the length of every encoding, or [Variable].
func (c *Key[K]) Width() int { return c.plan.width() }

// Fingerprint identifies the encoding of K as a key.
func (c *Key[K]) Fingerprint() Fingerprint { return c.fingerprint }

// Append appends the encoding of key to dst, which does not escape. It fails
// with [ErrTooLarge] or with the error of a MarshalBinary method, and then
// returns dst as it was.
func (c *Key[K]) Append(dst []byte, key K) ([]byte, error) {
	if raw, ok := c.raw(&key); ok {
		if len(raw) > MaxKeySize {
			return dst, errKeySize
		}
		return append(dst, raw...), nil
	}
	out, err := c.append(dst, &key, MaxKeySize)
	if err != nil {
		return dst, err
	}
	return out, nil
}

// View returns the encoding of *key, for reading only. That is the key's own
// memory for a string or for bytes, and otherwise overwrites scratch.
func (c *Key[K]) View(scratch []byte, key *K) ([]byte, error) {
	raw, ok := c.raw(key)
	switch {
	case !ok:
		return c.append(scratch[:0], key, MaxKeySize)
	case len(raw) > MaxKeySize:
		return nil, errKeySize
	}
	return raw, nil
}

// raw returns the memory of a key that is its own encoding.
func (c *Key[K]) raw(key *K) ([]byte, bool) {
	if c.byteArray {
		return memoryOf(key), true
	}
	return rawBytes(c.plan, key)
}

func (c *Key[K]) append(dst []byte, key *K, limit int) (out []byte, err error) {
	if c.plan.flat != nil {
		out = appendFlat(c.plan.flat, dst, key)
	} else {
		pooled := c.vars.get()
		*pooled = *key
		out, err = appendKey(dst, len(dst)+limit, c.plan, reflect.ValueOf(pooled).Elem(), 0)
		c.vars.put(pooled)
	}
	if len(out)-len(dst) > limit {
		return nil, errKeySize
	}
	return out, err
}

// Decode returns the key that data encodes. Its error matches [ErrCorrupt].
func (c *Key[K]) Decode(data []byte) (K, error) {
	if len(data) > MaxKeySize {
		var zero K
		return zero, errOverlong
	}
	return c.decode(data)
}

func (c *Key[K]) decode(data []byte) (K, error) {
	var key, zero K
	var err error
	switch {
	case c.plan.isRaw():
		return fromRaw[K](c.plan, data), nil
	case c.plan.flat != nil:
		data, err = readFlat(c.plan.flat, data, &key)
	default:
		pooled := c.vars.get()
		data, err = readKey(data, c.plan, reflect.ValueOf(pooled).Elem(), 0)
		key = *pooled
		c.vars.put(pooled)
	}
	err = finished(data, err)
	if err != nil {
		return zero, err
	}
	return key, nil
}

// finished returns err, or an error if decoding has left bytes unread.
func finished(rest []byte, err error) error {
	if err == nil && len(rest) > 0 {
		return errTrailing
	}
	return err
}
