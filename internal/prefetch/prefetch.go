// Package prefetch starts cache misses early, so that they overlap.
package prefetch

import "unsafe"

// Slice asks the processor to start loading the elements of s. It is only a
// hint: it neither waits nor faults, and on some processors it does nothing.
func Slice[T any](s []T) {
	if size := uintptr(len(s)) * unsafe.Sizeof(s[0]); size > 0 {
		lines(unsafe.Pointer(&s[0]), size)
	}
}

// Span is [Slice] for the size > 0 bytes at p, which may reach past *p.
func Span[T any](p *T, size uintptr) { lines(unsafe.Pointer(p), size) }
