package prefetch

import "unsafe"

// linesForWriting is lines that asks for exclusive ownership.
//
//go:noescape
func linesForWriting(p unsafe.Pointer, n uintptr)
