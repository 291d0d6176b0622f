package prefetch

import "unsafe"

// ForWriting is [Span] for the size bytes at p, which are about to be written. Where another
// core has them, it saves the second round trip that takes them over.
func ForWriting[T any](p *T, size uintptr) { linesForWriting(unsafe.Pointer(p), size) }
