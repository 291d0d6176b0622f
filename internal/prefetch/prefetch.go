// Package prefetch asks the processor to load memory before it is needed, so that
// several cache misses overlap. Go exposes no such instruction, hence the assembly.
//
// In a sortedmap.Map of a million random int64 keys it makes Get and Set about 1.4
// times as fast (Get 233 ns against 321, Set 224 against 318, on amd64).
package prefetch

import "unsafe"

// Slice asks the processor to start loading the elements of s. It is only a
// hint: it neither waits nor faults, and on some processors it does nothing.
func Slice[T any](s []T) {
	if size := uintptr(len(s)) * unsafe.Sizeof(s[0]); size > 0 {
		lines(unsafe.Pointer(&s[0]), size)
	}
}

// Span is [Slice] for size > 0 bytes at an offset from p. They may lie past *p, but
// must begin within the same allocation.
func Span[T any](p *T, offset, size uintptr) { lines(unsafe.Add(unsafe.Pointer(p), offset), size) }

// Start is [Slice] for the first byte of s.
func Start(s string) { lines(unsafe.Pointer(unsafe.StringData(s)), 1) }
