package memcache

import (
	"math/bits"
	"reflect"
	"runtime"

	"github.com/larder/larder/memcache/internal/racy"
)

// A set that changes nothing but the value of an entry that nobody retains
// overwrites it in place, with no allocation and without the cache's lock.
// Readers guard against that as with a sequence lock:
//
//	writer: set writing; store the value; raise the version; clear writing
//	reader: note the version; copy the value; retry if writing or the version moved
//
// The version never wraps. When it runs out, the next set makes a new entry.

// canOverwrite reports whether a V may be read while it is written. A torn copy
// is always noticed only where loads keep their order, as on x86. Elsewhere V
// must be one word, which cannot tear.
func canOverwrite[V any]() bool {
	t := reflect.TypeFor[V]()
	if runtime.GOARCH == "amd64" || runtime.GOARCH == "386" {
		return t.Size() <= 64 // a longer copy would keep readers waiting
	}
	return t.Size() <= bits.UintSize/8 && (t.Kind() <= reflect.Float64 || isPointer(t.Kind()))
}

// overwrite stores value in e and reports true, or else leaves it to the caller.
func (c *Cache[K, V]) overwrite(e *entry[K, V], value V, cost int64) bool {
	for {
		state := e.awaitWriter()
		if state&(closing|fixed) != 0 {
			return false
		}
		if e.state.CompareAndSwap(state, state|writing) {
			break
		}
	}
	// Whoever retains e from now on will wait for the new value.
	if e.cost != cost || e.version == maxVersion || c.retained(e) {
		e.state.Add(^uint32(writing - 1))
		return false
	}
	old := e.value
	racy.Store(&e.value, value)
	racy.Increment(&e.version)
	e.state.Add(^uint32(writing - 1))
	e.touch(c.clock.now())
	if c.finalize != nil {
		c.callFinalize(e.key, old, Replaced)
	}
	return true
}

// load returns e's value.
func (e *entry[K, V]) load() V {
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

// fix ends the overwriting of e, so that its cost or deadline may be changed.
func (e *entry[K, V]) fix() {
	if e.state.Load()&fixed == 0 {
		e.state.Or(fixed)
		e.awaitWriter()
	}
}

// awaitWriter returns e's state at a moment when it is not being written.
func (e *entry[K, V]) awaitWriter() uint32 {
	for spins := 0; ; spins++ {
		if state := e.state.Load(); state&writing == 0 {
			return state
		}
		if spins > 1000 {
			runtime.Gosched() // the writer has been preempted
		}
	}
}
