// Package racy reads and writes shared memory without a fence, and hides that
// from the race detector. It stands in for relaxed atomics, which Go lacks:
// an atomic store costs as much as the rest of a cache hit.
//
// The Go memory model promises that a racing read of at most one word returns
// a value that was written. That is all that hints and counters need. Anything
// larger may be torn, and the caller must discard it unless it can show that no
// write overlapped.
//
// Beyond the model, callers rely on two things:
//
//   - The compiler moves no memory access across a sync/atomic operation.
//   - What was written before an atomic read-modify-write and an atomic load is
//     visible through a pointer that is stored after them.
package racy

// Load returns *p.
//
//go:norace
func Load[T any](p *T) T { return *p }

// Store sets *p to v.
//
//go:norace
func Store[T any](p *T, v T) { *p = v }

// Increment adds one to *p, which must have no other writer meanwhile.
//
//go:norace
func Increment[T uint8 | uint64](p *T) { *p++ }

// Add adds n to *p. If another does so at the same moment, one of the two may be lost.
//
//go:norace
func Add(p *int32, n int32) { *p += n }

// Clear sets *p to its zero value.
//
//go:norace
func Clear[T any](p *T) {
	var zero T
	*p = zero
}
