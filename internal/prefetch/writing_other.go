//go:build !amd64

package prefetch

import "unsafe"

func linesForWriting(p unsafe.Pointer, n uintptr) { lines(p, n) }
