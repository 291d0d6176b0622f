// Package prefault gets the pages of a large buffer from the system in one call, just
// before all of them are needed:
//
//	spans := prefault.Make[span](n)
//
// In a virtual machine that takes a quarter of the time of a fault for each. It is only
// a hint, which nothing but Linux 5.14 and later takes.
package prefault

import "unsafe"

// least is the size below which the call is not worth making.
const least = 64 << 10

// Make is the built-in make, for a slice that is about to be filled.
func Make[T any](n int) []T {
	s := make([]T, n)
	ForWriting(s)
	return s
}

// ForWriting makes the pages of s ready to be written. It neither reads nor changes them.
func ForWriting[T any](s []T) {
	if size := uintptr(len(s)) * unsafe.Sizeof(s[0]); size >= least {
		populate(unsafe.Pointer(&s[0]), size, true)
	}
}

// ForReading makes the pages of a mapped file ready to be read.
func ForReading(s []byte) {
	if len(s) >= least {
		populate(unsafe.Pointer(&s[0]), uintptr(len(s)), false)
	}
}
