package vfs

import (
	"errors"
	"runtime/debug"
)

// ErrFault reports that a page of a [Mapping] could not be read or written: the
// file has been cut short, the disk cannot read it, or a file system that copies
// on write is full.
var ErrFault = errors.New("fault in a mapped file")

// A Trap is how a goroutine dealt with memory faults before [TrapFaults].
type Trap bool

// TrapFaults keeps a memory fault in the calling goroutine from ending the
// process. Whatever touches a [Mapping] runs under
//
//	defer vfs.CatchFault(vfs.TrapFaults(), &err, explain)
func TrapFaults() Trap { return Trap(debug.SetPanicOnFault(true)) }

// CatchFault undoes [TrapFaults]. After a memory fault it sets *err to what
// explain makes of the address, or to [ErrFault] if explain is nil. Any other
// panic goes on.
func CatchFault(previous Trap, err *error, explain func(addr uintptr) error) {
	debug.SetPanicOnFault(bool(previous))
	r := recover()
	if r == nil {
		return
	}
	fault, ok := r.(interface{ Addr() uintptr })
	switch {
	case !ok:
		panic(r)
	case explain == nil:
		*err = ErrFault
	default:
		*err = explain(fault.Addr())
	}
}

// CopyMapped is the built-in copy for slices that may lie in a [Mapping]. Its only
// error is [ErrFault].
func CopyMapped(dst, src []byte) (err error) {
	defer CatchFault(TrapFaults(), &err, nil)
	copy(dst, src)
	return nil
}

// CloneMapped is make and [CopyMapped], but does not clear the new slice first.
func CloneMapped(src []byte) (dst []byte, err error) {
	defer CatchFault(TrapFaults(), &err, nil)
	b := make([]byte, len(src))
	copy(b, src)
	return b, nil
}
