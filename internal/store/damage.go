package store

import (
	"errors"
	"fmt"
	"slices"
)

// maxRepairs bounds how often one call starts again after finding damage, so
// that a disk that corrupts whatever it is given ends in an error.
const maxRepairs = 8

var (
	errUnreadable = errors.New("truncated or unreadable")
	errMissing    = errors.New("file is missing")
	errReplaced   = errors.New("not the file that the manifest lists")
	errVersion    = errors.New("wrong version")
	errUnsealed   = errors.New("a journal beneath the head is not sealed")
)

// A damage says which file cannot be trusted.
type damage struct {
	id    uint64 // of the layer
	path  string
	cause error

	pastSalvage bool // a salvage has failed; guarded by stack.mu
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

// blameFault explains a memory fault in l to [vfs.CatchFault].
func (l *layer) blameFault(uintptr) error { return l.blame(errUnreadable) }

// faultIn is blameFault for a fault that may be in any of layers.
func faultIn(layers []*layer) func(addr uintptr) error {
	return func(addr uintptr) error { return culprit(layers, addr).blameFault(addr) }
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
