// Package word gives atomic access to numbers in a mapping that several
// processes share. The processor's atomic instructions work on physical memory,
// so they order processes as they do threads.
//
//	changes := word.At(mapping, 0).Add(1)
package word

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"
)

// Size is the length of a [Word] in bytes.
const Size = 8

// A Word is a little-endian uint64 in shared memory.
type Word struct{ native *atomic.Uint64 }

// At returns the word at data[offset], which must be aligned to [Size] bytes.
// The word is valid for as long as data is.
func At(data []byte, offset int) Word {
	return Word{(*atomic.Uint64)(unsafe.Pointer((*[Size]byte)(data[offset:])))}
}

// Load returns the word's value.
func (w Word) Load() uint64 { return swapIfBigEndian(w.native.Load()) }

// CompareAndSwap stores next if the word holds old, and reports whether it did.
func (w Word) CompareAndSwap(old, next uint64) bool {
	return w.native.CompareAndSwap(swapIfBigEndian(old), swapIfBigEndian(next))
}

func swapIfBigEndian(v uint64) uint64 {
	var b [Size]byte
	binary.NativeEndian.PutUint64(b[:], v)
	return binary.LittleEndian.Uint64(b[:])
}

// Add adds n to the word and returns the result.
func (w Word) Add(n uint64) uint64 {
	for {
		old := w.Load()
		if w.CompareAndSwap(old, old+n) {
			return old + n
		}
	}
}
