package memcache

import (
	"fmt"
	"log/slog"
	"reflect"
	"runtime/debug"
	"strconv"
)

// A Reason tells [Options.Finalize] why a value left the cache.
type Reason uint8

// The reasons for which a value leaves.
const (
	Evicted  Reason = iota + 1 // to keep within a limit
	Expired                    // its time to live ran out
	Removed                    // by Remove or RemoveAll, or it was loaded and not kept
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
	entry *entry[K, V]
	why   Reason
}

// retireLocked ends the life of an entry that is off the table and the queues.
func (c *Cache[K, V]) retireLocked(e *entry[K, V], why Reason) {
	switch why {
	case Evicted:
		c.evictions++
	case Expired:
		c.expirations++
	}
	c.expiry.cancel(e)
	e.place = gone | place(why)
	if e.state.Load()&closing == 0 {
		e.state.Or(closing)
	}
	c.finishLocked(e)
}

// finishLocked makes a retired entry due for Finalize, unless it is retained or
// has been here before.
func (c *Cache[K, V]) finishLocked(e *entry[K, V]) {
	why := Reason(e.place.detail())
	if c.finalize == nil || why == 0 || c.retained(e) {
		return
	}
	e.place = gone
	if c.disownLocked(e) {
		c.due = append(c.due, finalization[K, V]{e, why})
	}
}

// unlock gives up c.mu and then finalizes what fell due under it.
func (c *Cache[K, V]) unlock() {
	if len(c.due) == 0 {
		c.mu.Unlock()
		return
	}
	var few [4]finalization[K, V]
	due := c.due
	if len(due) <= len(few) {
		due = few[:copy(few[:], due)]
		clear(c.due)
		c.due = c.due[:0]
	} else {
		c.due = nil
	}
	c.mu.Unlock()
	for _, f := range due {
		c.callFinalize(f.entry.key, f.entry.load(), f.why)
	}
}

func (c *Cache[K, V]) callFinalize(key K, value V, why Reason) {
	defer func() {
		if p := recover(); p != nil {
			c.log.Once("memcache: Finalize panicked", fmt.Errorf("%v", p), slog.String("stack", string(debug.Stack())))
		}
	}()
	c.finalize(key, value, why)
}

// mayPoint reports whether a V can be a pointer, which is the same value however
// often it is stored.
func mayPoint[V any]() bool {
	kind := reflect.TypeFor[V]().Kind()
	return isPointer(kind) || kind == reflect.Interface
}

func isPointer(kind reflect.Kind) bool {
	return kind == reflect.Pointer || kind == reflect.UnsafePointer
}

// identity returns e's value if it is a pointer to something, and otherwise nil.
func (c *Cache[K, V]) identity(e *entry[K, V]) any {
	if !c.mayPoint {
		return nil
	}
	id := any(e.load())
	if v := reflect.ValueOf(id); isPointer(v.Kind()) && !v.IsNil() {
		return id
	}
	return nil
}

// samePointer reports whether e has the pointer that old has, and will go on having.
func (c *Cache[K, V]) samePointer(old, e *entry[K, V]) bool {
	id := c.identity(e)
	if id == nil {
		return false
	}
	old.fix()
	return id == c.identity(old)
}

// ownLocked notes that e has a share in its value.
func (c *Cache[K, V]) ownLocked(e *entry[K, V]) {
	if c.finalize == nil {
		return
	}
	if id := c.identity(e); id != nil {
		if c.owners == nil {
			c.owners = make(map[any]int)
		}
		c.owners[id]++
	}
}

// disownLocked gives up e's share in its value and reports whether it was the last.
func (c *Cache[K, V]) disownLocked(e *entry[K, V]) bool {
	id := c.identity(e)
	if id == nil || c.finalize == nil {
		return true
	}
	if n := c.owners[id]; n > 1 {
		c.owners[id] = n - 1
		return false
	}
	delete(c.owners, id)
	return true
}
