package early

import "runtime"

// Go runs this after the init of early.go, so a shortcut does not pay for it.
//
// Growing a deep stack and sampling an allocation both walk the stack, which faults in the tables of
// every function on it. Sparing them takes 4 ms off gocacheprog's part in a warm build.
func init() {
	runtime.MemProfileRate = 0
	growStack(0)
}

// growStack has the stack grow once, while it is shallow, to all that a command needs.
//
//go:noinline
func growStack(i int) byte {
	if i == 0 {
		return 0
	}
	var frame [40 << 10]byte // never touched
	frame[i] = 1
	return frame[i/2]
}
