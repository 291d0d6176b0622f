package codec

import (
	"math"
	"strings"
)

// The methods in this file serve a tree in memory. It keeps numbers as words
// and other keys as strings, both of which sort as the keys do, and so needs no
// comparison function. MaxKeySize does not apply to them.

// IsWord reports whether K is a number or a boolean.
func (c *Key[K]) IsWord() bool { return c.number != nil }

// Word returns the encoding of key as an integer. IsWord must be true.
func (c *Key[K]) Word(key K) uint64 { return c.number.ordered(bitsOf(&key)) }

// FromWord returns the key for which Word returned w.
func (c *Key[K]) FromWord(w uint64) (key K) {
	switch s := c.number; s.op { // integers are spared the checks in native
	case opInt:
		w -= signBit(s.width)
	case opFloat:
		w, _ = s.native(w)
	}
	setBits(&key, w)
	return key
}

// Borrow is View for a caller that wants a string. The string is valid until
// scratch or the key changes.
func (c *Key[K]) Borrow(scratch []byte, key *K) (string, error) {
	if raw, ok := c.raw(key); ok {
		return borrowString(raw), nil
	}
	data, err := c.append(scratch[:0], key, math.MaxInt)
	return borrowString(data), err
}

// String returns the encoding of key. A key that is a string is not copied.
func (c *Key[K]) String(key K) (string, error) {
	if c.plan.form == formString {
		return *as[string](&key), nil
	}
	var scratch [128]byte
	s, err := c.Borrow(scratch[:], &key)
	return strings.Clone(s), err
}

// FromString returns the key for which String returned s.
func (c *Key[K]) FromString(s string) (key K, err error) {
	if c.plan.form == formString {
		*as[string](&key) = s
		return key, nil
	}
	return c.decode(borrowBytes(s))
}
