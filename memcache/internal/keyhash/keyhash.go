// Package keyhash hashes any comparable key under a random seed, with short
// cuts for the commonest kinds: 64-bit integers and strings.
package keyhash

import (
	"hash/maphash"
	"math/bits"
	"math/rand/v2"
	"reflect"
	"unsafe"
)

const goldenRatio = 0x9e3779b97f4a7c15

// A Hasher hashes keys of one type. Make one with [New].
type Hasher[K comparable] struct {
	seed    maphash.Seed
	secret  uint64
	integer bool // K is an integer of 8 bytes, so it may be read as a uint64
	text    bool // K is a kind of string, so it may be read as one
}

// New returns a Hasher with a seed of its own.
func New[K comparable]() Hasher[K] {
	t := reflect.TypeFor[K]()
	integer := t.Size() == 8 && t.Kind() >= reflect.Int && t.Kind() <= reflect.Uintptr
	return Hasher[K]{maphash.MakeSeed(), rand.Uint64(), integer, t.Kind() == reflect.String}
}

// Sum returns key's hash. It panics where a map would: on an interface that
// holds something incomparable.
func (h *Hasher[K]) Sum(key K) uint32 {
	if unsafe.Sizeof(key) == 8 && h.integer {
		// One round leaves the hashes of evenly spaced keys evenly spaced.
		// The rounds are spelled out because the package that instantiates
		// this cannot inline a helper from one that it does not import.
		high, low := bits.Mul64(*(*uint64)(unsafe.Pointer(&key))^h.secret, goldenRatio)
		high, low = bits.Mul64(high^low, goldenRatio)
		return uint32(high ^ low)
	}
	if unsafe.Sizeof(key) == unsafe.Sizeof("") && h.text {
		return uint32(maphash.String(h.seed, *(*string)(unsafe.Pointer(&key))))
	}
	return uint32(maphash.Comparable(h.seed, key))
}
