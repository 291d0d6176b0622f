package entry

import (
	"math"
	"math/bits"
	"reflect"
	"runtime"

	"github.com/larder/larder/memcache/internal/racy"
)

// A value may be overwritten in place, with no allocation and without the lock.
// Readers guard against that as with a sequence lock:
//
//	writer: set writing; store the value; raise the version; clear writing
//	reader: note the version; copy the value; retry if writing or the version moved
//
// Overwriting never wraps the version. When it runs out, the entry has to be replaced.
const maxVersion = math.MaxUint8

// CanOverwrite reports whether a V may be read while it is written. A torn copy
// is always noticed only where loads keep their order, as on x86. Elsewhere V
// must be one word, which cannot tear.
func CanOverwrite[V any]() bool {
	t := reflect.TypeFor[V]()
	if runtime.GOARCH == "amd64" || runtime.GOARCH == "386" {
		return t.Size() <= 64 // a longer copy would keep readers waiting
	}
	kind := t.Kind()
	return t.Size() <= bits.UintSize/8 && (kind <= reflect.Float64 || kind == reflect.Pointer || kind == reflect.UnsafePointer)
}

// Value returns e's value.
func (e *Entry[K, V]) Value() V {
	for {
		version := racy.Load(&e.version)
		before := e.state.Load()
		value := racy.Load(&e.value)
		if (before|e.state.Load())&writing == 0 && racy.Load(&e.version) == version {
			return value
		}
		e.awaitWriter()
	}
}

// Overwrite is BeginWrite, Swap and EndWrite for the commonest case: e has this cost
// and no deadline, and nobody can be retaining it. Otherwise it reports false.
func (e *Entry[K, V]) Overwrite(value V, cost int64) (old V, ok bool) {
	if e.state.Load() != 0 || !e.state.CompareAndSwap(0, writing) {
		return old, false
	}
	// Loading the deadline is also the atomic load that package racy needs before the store.
	ok = e.version != maxVersion && e.Cost == cost && e.Deadline() == nil
	if ok {
		old = e.Swap(value)
	}
	e.EndWrite()
	return old, ok
}

// BeginWrite takes the right to overwrite e, or reports that e must be replaced
// instead. Readers wait until [Header.EndWrite], so be brief.
func (e *Header) BeginWrite() bool {
	for {
		state := e.awaitWriter()
		if state&(blocked|frozen) != 0 {
			return false
		}
		if e.state.CompareAndSwap(state, state|writing) {
			break
		}
	}
	if e.version == maxVersion {
		e.EndWrite()
		return false
	}
	return true
}

// Swap overwrites e's value, once between BeginWrite and EndWrite.
func (e *Entry[K, V]) Swap(value V) (old V) {
	old = e.value
	racy.Store(&e.value, value)
	racy.Increment(&e.version)
	return old
}

// EndWrite ends a successful BeginWrite.
func (e *Header) EndWrite() { e.state.Add(^uint32(writing - 1)) }

// Freeze ends the overwriting of e for good, so that the holder of the lock may
// change its cost or deadline.
func (e *Header) Freeze() {
	if e.state.Load()&frozen == 0 {
		e.state.Or(frozen)
	}
	e.awaitWriter()
}

// Version tells a frozen entry from what it was before its latest [Header.Revise].
func (e *Header) Version() uint8 { return racy.Load(&e.version) }

// Revise notes, under the lock, that a frozen entry was written and kept its value. The
// version may wrap here, so exactly 256 revisions go unnoticed.
func (e *Header) Revise() { racy.Increment(&e.version) }

// awaitWriter returns e's state at a moment when it is not being written.
func (e *Header) awaitWriter() uint32 {
	for spins := 0; ; spins++ {
		if state := e.state.Load(); state&writing == 0 {
			return state
		}
		if spins > 1000 {
			runtime.Gosched() // the writer has been preempted
		}
	}
}
