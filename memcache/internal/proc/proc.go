// Package proc tells a goroutine which of the scheduler's processors runs it,
// so that it can write to memory that other processors leave alone.
package proc

import _ "unsafe" // for go:linkname

// The runtime has promised to keep these two: see go.dev/issue/67401.

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// ID returns a number below GOMAXPROCS. The goroutine may move at any moment,
// so the number is a hint: only speed may depend on it.
func ID() int {
	id := procPin()
	procUnpin()
	return id
}
