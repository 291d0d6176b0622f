package entry

import "sync/atomic"

// A Deadline is the time at which an entry expires. Package expiry owns it.
type Deadline[K comparable, V any] struct {
	At    atomic.Int64 // written under the lock
	Entry *Entry[K, V] // nil unless the deadline is scheduled
	Index int          // in the schedule
}

// NewTimed is [New] for an entry that will have a deadline. It allocates the two
// together.
func NewTimed[K comparable, V any](key K, hash uint32, value V, cost int64) *Entry[K, V] {
	both := new(struct {
		entry    Entry[K, V]
		deadline Deadline[K, V]
	})
	e := &both.entry
	e.Key, e.value, e.Cost, e.Hash = key, value, cost, hash
	e.deadline.Store(&both.deadline)
	return e
}

// Deadline returns e's deadline, or nil if it has none.
func (e *Entry[K, V]) Deadline() *Deadline[K, V] { return e.deadline.Load() }

// SetDeadline replaces e's deadline. The caller holds the lock.
func (e *Entry[K, V]) SetDeadline(d *Deadline[K, V]) { e.deadline.Store(d) }
