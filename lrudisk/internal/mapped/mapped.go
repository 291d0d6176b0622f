// Package mapped copies to and from mapped files without risking the process.
//
//	err := mapped.Copy(p, mapping[offset:])
//
// Touching a mapping faults if the file has been cut short, the disk cannot read
// it, or a copy-on-write file system is full. Here that is an error.
package mapped

import (
	"errors"
	"runtime/debug"
)

// ErrFault reports that a page of the file could not be read or written.
var ErrFault = errors.New("fault in a mapped file")

// Copy is the built-in copy.
func Copy(dst, src []byte) (err error) {
	defer catch(debug.SetPanicOnFault(true), &err)
	copy(dst, src)
	return nil
}

// Clone is make and Copy, but does not clear the new slice first.
func Clone(src []byte) (dst []byte, err error) {
	defer catch(debug.SetPanicOnFault(true), &err)
	b := make([]byte, len(src))
	copy(b, src)
	return b, nil
}

func catch(previous bool, err *error) {
	debug.SetPanicOnFault(previous)
	r := recover()
	if r == nil {
		return
	}
	if _, fault := r.(interface{ Addr() uintptr }); !fault {
		panic(r)
	}
	*err = ErrFault
}
