// Package keyhash hashes any comparable key under a random seed, and 64-bit
// integers several times faster than hash/maphash does.
package keyhash

import (
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
	"reflect"
	"unsafe"
)

// A Hasher hashes keys of one type. Make one with [New].
type Hasher[K comparable] struct {
	seed    maphash.Seed
	secret  uint64
	integer bool // K is an integer of 8 bytes, so it may be read as a uint64
}

// New returns a Hasher with a seed of its own.
func New[K comparable]() Hasher[K] {
	t := reflect.TypeFor[K]()
	integer := t.Size() == 8 && t.Kind() >= reflect.Int && t.Kind() <= reflect.Uintptr
	return Hasher[K]{maphash.MakeSeed(), rand.Uint64(), integer}
}

// Sum returns key's hash. It panics where a map would: on an interface that
// holds something incomparable.
func (h *Hasher[K]) Sum(key K) uint32 {
	if unsafe.Sizeof(key) == 8 && h.integer {
		// One round leaves the hashes of evenly spaced keys evenly spaced.
		return uint32(fold(fold(*(*uint64)(unsafe.Pointer(&key)) ^ h.secret)))
	}
	return uint32(maphash.Comparable(h.seed, key))
}

func fold(x uint64) uint64 {
	high, low := bits.Mul64(x, 0x9e3779b97f4a7c15)
	return high ^ low
}
