package store

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// maxRepairs bounds how often one call starts again after finding damage, so
// that a disk that spoils whatever it is given ends in an error.
const maxRepairs = 8

var (
	errUnreadable = errors.New("truncated or unreadable while mapped")
	errMissing    = errors.New("file is missing")
	errReplaced   = errors.New("not the file that the manifest lists")
	errHeader     = errors.New("wrong magic number or version")
	errChecksum   = errors.New("checksum mismatch")
	errMalformed  = errors.New("malformed")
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
	return &damage{l.id, l.path, cause}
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
		if len(layers) == 1 || l.check() != nil {
			return l
		}
		if top == nil {
			top = l
		}
	}
	return top
}

// noteLocked reports whether err is damage, which the next load then cuts away.
func (c *core) noteLocked(err error) bool {
	d, ok := errors.AsType[*damage](err)
	if ok {
		if c.damaged == nil {
			c.damaged = make(map[uint64]error)
		}
		c.damaged[d.id], c.head = d, nil
	}
	return ok
}

// despiteDamageLocked repeats op, which must begin with a load, while it finds
// damage.
func (c *core) despiteDamageLocked(op func() error) (err error) {
	for range maxRepairs {
		if err = op(); !c.noteLocked(err) {
			break
		}
	}
	return err
}

// cutLocked drops from this process's view what err, if it is damage, has spoiled.
func (c *core) cutLocked(err error) {
	if !c.closed() && c.noteLocked(err) {
		if loadErr := c.loadLocked(); loadErr != nil {
			c.faultLocked(errors.Join(err, loadErr))
		}
	}
}

// discard is cutLocked for a reader. It mends the manifest too, unless that
// means waiting, in which case the next write does.
func (c *core) discard(damage error) {
	c.mu.Lock()
	c.cutLocked(damage)
	c.mu.Unlock()
	if !c.readOnly {
		_ = c.exclusively(false, c.repairLocked)
	}
}
