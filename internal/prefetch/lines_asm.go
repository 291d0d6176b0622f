//go:build amd64 || arm64

package prefetch

import "unsafe"

// lines prefetches each 64-byte line that the n > 0 bytes at p touch.
//
//go:noescape
func lines(p unsafe.Pointer, n uintptr)
