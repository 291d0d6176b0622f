package codec

import (
	"math"
	"strings"
)

// The methods in this file serve a tree in memory, which needs no comparison
// function because it can get a word or a string that sorts as each key does.
// MaxKeySize does not apply to them.

// A Kind says how a tree can best hold keys of some type.
type Kind uint8

// The zero Kind is none of these.
const (
	// Integer keys, booleans among them, convert to words by [Key.IntegerWord].
	Integer Kind = iota + 1
	// Float keys convert to words by [Key.FloatWord].
	Float
	// String keys are their own encodings.
	String
	// Plain keys are small and immutable. They can be kept as they are, once
	// [Key.Canonical] has been applied, and compared by [Key.Compare].
	Plain
	// Opaque keys must be kept as their encodings.
	Opaque
)

// maxPlainSize bounds the memory that the unused slots of a node take.
const maxPlainSize = 128

type memory struct {
	kind      Kind
	signBit   uint64 // of an Integer in memory; 0 if it is unsigned
	canonical bool   // equal Plain keys are identical
}

func newMemory(p *plan) memory {
	switch {
	case p.form == formInt:
		return memory{kind: Integer, signBit: signBit(int(p.typ.Size()))}
	case p.form == formBool, p.form == formUint:
		return memory{kind: Integer}
	case p.form == formFloat:
		return memory{kind: Float}
	case p.form == formString:
		return memory{kind: String}
	case p.flat != nil && p.typ.Size() <= maxPlainSize && !p.flat.uses(opBytes, opLock):
		return memory{kind: Plain, canonical: !p.flat.uses(opFloat, opTime)}
	}
	return memory{kind: Opaque}
}

// Kind returns the kind of K, which decides which of the methods below may be called.
func (c *Key[K]) Kind() Kind { return c.kind }

// IntegerWord returns a word that sorts as key does.
func (c *Key[K]) IntegerWord(key K) uint64 { return bitsOf(&key) ^ c.signBit }

// Integer undoes IntegerWord.
func (c *Key[K]) Integer(word uint64) K { return fromBits[K](word ^ c.signBit) }

// FloatWord returns a word that sorts as key does.
func (c *Key[K]) FloatWord(key K) uint64 { return orderedFloat(bitsOf(&key), c.plan.flat.width) }

// Float undoes FloatWord.
func (c *Key[K]) Float(word uint64) K {
	bits, _ := c.plan.flat.steps[0].native(word)
	return fromBits[K](bits)
}

// Text returns a String key as a string.
func (c *Key[K]) Text(key K) string { return *as[string](&key) }

// Compare compares two Plain keys as their encodings compare.
func (c *Key[K]) Compare(a, b *K) int { return compareFlat(c.plan.flat, a, b) }

// IsCanonical reports whether K is Plain, and every key is canonical as it is.
func (c *Key[K]) IsCanonical() bool { return c.canonical }

// Canonical returns the Plain key that has this encoding.
func (c *Key[K]) Canonical(encoding string) K {
	var decoded K
	_, _ = readFlat(c.plan.flat, borrowBytes(encoding), &decoded)
	return decoded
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

// BorrowPlain is Borrow for a Plain key, which cannot fail. It never returns the
// key's own memory.
func (c *Key[K]) BorrowPlain(scratch []byte, key *K) string {
	return borrowString(appendFlat(c.plan.flat, scratch[:0], key))
}

// String returns the encoding of key. A key that is a string is not copied.
func (c *Key[K]) String(key K) (string, error) {
	if c.kind == String {
		return c.Text(key), nil
	}
	var scratch [128]byte
	s, err := c.Borrow(scratch[:], &key)
	return strings.Clone(s), err
}

// FromString returns the key for which String returned s.
func (c *Key[K]) FromString(s string) (key K, err error) {
	if c.kind == String {
		*as[string](&key) = s
		return key, nil
	}
	return c.decode(borrowBytes(s))
}

// IsRaw reports whether K is a string or byte slice that is its own encoding.
func (c *Key[K]) IsRaw() bool { return c.plan.isRaw() }
