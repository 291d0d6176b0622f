// Package proc holds a goroutine on one of the scheduler's processors, so that
// it can write to memory of that processor's own with no atomic instruction.
//
// Choosing that memory by the address of the goroutine's stack, and writing it
// atomically, makes GetAndRetain with Release 9% slower and Get 4 to 7% slower.
package proc

import _ "unsafe" // for go:linkname

// Pin returns the number of the calling goroutine's processor, which runs
// nothing else until Unpin. Code between the two must be short, and must not
// block or panic.
//
// The runtime has promised to keep both functions: see go.dev/issue/67401.
//
//go:linkname Pin runtime.procPin
func Pin() int

// Unpin ends a Pin.
//
//go:linkname Unpin runtime.procUnpin
func Unpin()

// ID returns the number of the calling goroutine's processor. It is only a hint, since
// the goroutine may move at any moment.
func ID() int {
	p := Pin()
	Unpin()
	return p
}
