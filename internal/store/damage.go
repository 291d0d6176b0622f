package store

import (
	"errors"
	"fmt"
	"runtime/debug"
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
}

func (d *damage) Error() string   { return fmt.Sprintf("%v: %s: %v", ErrDamaged, d.path, d.cause) }
func (d *damage) Unwrap() []error { return []error{ErrDamaged, d.cause} }

// blame returns cause as damage to l, or nil if cause is nil.
func (l *layer) blame(cause error) error {
	if cause == nil {
		return nil
	}
	return &damage{l.ID, l.path, cause}
}

// catch turns a memory fault in one of layers into *err. Whatever touches a
// mapping runs under
//
//	defer catch(debug.SetPanicOnFault(true), &err, layers...)
func catch(previous bool, err *error, layers ...*layer) {
	debug.SetPanicOnFault(previous)
	if r := recover(); r != nil {
		if _, fault := r.(interface{ Addr() uintptr }); !fault {
			panic(r)
		}
		*err = culprit(layers).blame(errUnreadable)
	}
}

// culprit finds the layer that faulted. A failed page of a file that is not
// truncated could be anywhere, so then it picks the top one, which drops all.
func culprit(layers []*layer) *layer {
	var top *layer
	for _, l := range layers {
		if l.data == nil {
			continue
		}
		if len(layers) == 1 || l.intact() != nil {
			return l
		}
		if top == nil {
			top = l
		}
	}
	return top
}
