package memcache

import (
	"fmt"
	"log/slog"
	"reflect"
	"runtime/debug"
	"strconv"

	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/entry"
)

// A Reason tells [Options.Finalize] why a value left the cache.
type Reason uint8

// The reasons for which a value leaves.
const (
	Evicted  Reason = iota + 1 // to keep within a limit
	Expired                    // its time to live ran out
	Removed                    // by a removal, or it was loaded and not kept
	Replaced                   // by a set of its key
	Closed                     // by Close
)

var reasonNames = [...]string{Evicted: "evicted", Expired: "expired", Removed: "removed", Replaced: "replaced", Closed: "closed"}

// String returns the reason's name in lower case.
func (r Reason) String() string {
	if r < Evicted || r > Closed {
		return "Reason(" + strconv.Itoa(int(r)) + ")"
	}
	return reasonNames[r]
}

// A finalization is a call of Finalize that waits for the lock to be given up.
type finalization[K comparable, V any] struct {
	entry *entry.Entry[K, V]
	why   Reason
}

// A finalizer calls [Options.Finalize]. A pointer is the same value however often
// it is stored, so the finalizer counts the entries that own each one.
type finalizer[K comparable, V any] struct {
	finalize func(K, V, Reason) // may be nil
	log      *warn.Logger
	mayPoint bool   // a V can be a pointer
	owners   owners // nil unless there are pointers to finalize
}

func (f *finalizer[K, V]) init(finalize func(K, V, Reason), processors int, log *warn.Logger) {
	kind := reflect.TypeFor[V]().Kind()
	f.finalize, f.log, f.mayPoint = finalize, log, isPointer(kind) || kind == reflect.Interface
	if finalize != nil && f.mayPoint {
		f.owners = make(owners, 4*processors)
	}
}

func isPointer(kind reflect.Kind) bool {
	return kind == reflect.Pointer || kind == reflect.UnsafePointer
}

// call finalizes a value. The caller holds no lock.
func (f *finalizer[K, V]) call(key K, value V, why Reason) {
	defer func() {
		if p := recover(); p != nil {
			f.log.Once("memcache: Finalize panicked", fmt.Errorf("%v", p), slog.String("stack", string(debug.Stack())))
		}
	}()
	f.finalize(key, value, why)
}

func (f *finalizer[K, V]) countsOwners() bool { return f.owners != nil }

func (f *finalizer[K, V]) callAll(pending []finalization[K, V]) {
	for _, p := range pending {
		f.call(p.entry.Key, p.entry.Value(), p.why)
	}
}

// identity returns e's value if it is a pointer to something, and otherwise nil.
func (f *finalizer[K, V]) identity(e *entry.Entry[K, V]) any {
	if !f.mayPoint {
		return nil
	}
	id := any(e.Value())
	if v := reflect.ValueOf(id); isPointer(v.Kind()) && !v.IsNil() {
		return id
	}
	return nil
}

// own counts e as an owner of its value.
func (f *finalizer[K, V]) own(e *entry.Entry[K, V]) {
	if !f.countsOwners() {
		return
	}
	if id := f.identity(e); id != nil {
		f.owners.add(id)
	}
}

// disown undoes own, and reports whether e was the value's last owner.
func (f *finalizer[K, V]) disown(e *entry.Entry[K, V]) bool {
	if !f.countsOwners() {
		return true
	}
	id := f.identity(e)
	return id == nil || f.owners.remove(id)
}
