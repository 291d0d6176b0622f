package store

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
)

// maxRepairs bounds how often one call starts again after finding damage, so
// that a disk that corrupts whatever it is given ends in an error.
const maxRepairs = 8

var (
	errUnreadable = errors.New("truncated or unreadable")
	errMissing    = errors.New("file is missing")
	errReplaced   = errors.New("not the file that the manifest lists")
	errUnsealed   = errors.New("a journal beneath the head is not sealed")
)

// A damage says which file cannot be trusted.
type damage struct {
	id    uint64 // of the layer
	path  string
	cause error

	hopeless bool // the layer could not be salvaged; guarded by stack.mu
}

func (d *damage) Error() string   { return fmt.Sprintf("%v: %s: %v", ErrDamaged, d.path, d.cause) }
func (d *damage) Unwrap() []error { return []error{ErrDamaged, d.cause} }

// blame returns cause as damage to l, or nil if cause is nil.
func (l *layer) blame(cause error) error {
	if cause == nil {
		return nil
	}
	return &damage{id: l.ID, path: l.path, cause: cause}
}

// catch turns a memory fault in one of layers into *err. Whatever touches a
// mapping runs under
//
//	defer catch(debug.SetPanicOnFault(true), &err, layers...)
func catch(previous bool, err *error, layers ...*layer) {
	debug.SetPanicOnFault(previous)
	if r := recover(); r != nil {
		fault, ok := r.(interface{ Addr() uintptr })
		if !ok {
			panic(r)
		}
		*err = culprit(layers, fault.Addr()).blame(errUnreadable)
	}
}

// culprit finds the layer that faulted at addr. Some emulators give no address.
// It then looks for a truncated file, or else picks the top one.
func culprit(layers []*layer, addr uintptr) *layer {
	i := slices.IndexFunc(layers, func(l *layer) bool { return len(layers) == 1 || l.data.Contains(addr) })
	if i < 0 {
		i = slices.IndexFunc(layers, func(l *layer) bool { return l.intact() != nil })
	}
	if i < 0 {
		i = slices.IndexFunc(layers, func(l *layer) bool { return l.data != nil })
	}
	return layers[i]
}
