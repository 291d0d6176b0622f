package table

import "math/bits"

// Hash returns the hash under which every table indexes key. It is part of the
// format and has no seed: keys that were chosen to collide cost a binary search.
func Hash(key []byte) uint64 {
	// The fractional parts of the square roots of 3, 5 and 7.
	const k0, k1, k2 = 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1
	h, n := uint64(k0), len(key)
	var a, b uint64
	switch {
	case n > 16:
		for rest := key; len(rest) > 16; rest = rest[16:] {
			h = mix(le.Uint64(rest)^k1, le.Uint64(rest[8:])^h)
		}
		a, b = le.Uint64(key[n-16:]), le.Uint64(key[n-8:])
	case n >= 8:
		a, b = le.Uint64(key), le.Uint64(key[n-8:])
	case n >= 4:
		a, b = uint64(le.Uint32(key)), uint64(le.Uint32(key[n-4:]))
	case n > 0:
		a = uint64(key[0]) | uint64(key[n/2])<<8 | uint64(key[n-1])<<16
	}
	return mix(mix(a^k1, b^h)^uint64(n), k2)
}

func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}
