package index

import (
	"math"
	"slices"

	"github.com/larder/larder/internal/crc32c"
)

// The limits of an entry.
const (
	MaxKeyLen     = 120
	MaxValueCount = 1024      // a snapshot holds a descriptor for each value
	MaxVersion    = 1<<43 - 1 // in a packed cache
	MaxValueSize  = math.MaxInt32
	MaxPackedSize = 32 << 10 // above this, a file wastes at most an eighth in its last block
)

// A Value is the length and checksum of one of an entry's values. The zero
// Value is an empty one. It takes 8 bytes, as an index holds millions.
type Value struct {
	size int32  // its complement if the value is packed; or unsummed
	sum  uint32 // if unsummed, the length
}

const unsummed = math.MinInt32

// Summed returns a value with a checksum.
func Summed(size int32, sum uint32) Value { return Value{size, sum} }

// Unsummed returns a value that has only a length, as those that Java wrote do.
func Unsummed(size int32) Value { return Value{unsummed, uint32(size)} }

// Packed returns a value that lies in a segment.
func Packed(size int32, sum uint32) Value { return Value{^size, sum} }

// Packed reports whether the value lies in a segment, not in a file of its own.
func (v Value) Packed() bool { return v.size < 0 && v.size != unsummed }

// Size returns the value's length.
func (v Value) Size() int64 {
	if v.size == unsummed {
		return int64(v.sum)
	}
	return int64(max(v.size, ^v.size))
}

// Summed reports whether the value has a checksum.
func (v Value) Summed() bool { return v.size != unsummed }

// Sum returns the checksum of a value that has one.
func (v Value) Sum() uint32 { return v.sum }

// WithSum returns a value that has a checksum, with another.
func (v Value) WithSum(sum uint32) Value { return Value{v.size, sum} }

// AllSummed reports whether each of values has a checksum.
func AllSummed(values []Value) bool {
	return !slices.ContainsFunc(values, func(v Value) bool { return !v.Summed() })
}

// ExtendSum returns the CRC-32C of some bytes, whose own is sum, followed by p.
func ExtendSum(sum uint32, p []byte) uint32 { return crc32c.Update(sum, p) }
