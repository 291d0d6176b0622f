// Package trailer finds the array that follows a header in one allocation, without
// reading the header. In a large tree that read would be a cache miss, and the
// read of the element could not start until it had ended.
//
// The invariant is the caller's: the header is the first field of a struct whose
// second field is an array of E, and i is within that array.
package trailer

import "unsafe"

// Elem returns the address of element i of the array that follows *header.
func Elem[E, H any](header *H, i int) *E {
	var e *E
	start := (unsafe.Sizeof(*header) + unsafe.Alignof(*e) - 1) &^ (unsafe.Alignof(*e) - 1)
	return (*E)(unsafe.Add(unsafe.Pointer(header), start+uintptr(i)*unsafe.Sizeof(*e)))
}
