package store

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"
)

// A word is a little-endian uint64 in a mapping that other processes change.
// The processor's atomic instructions work on physical memory, so they order
// processes as they do threads.
type word struct{ native *atomic.Uint64 }

// wordAt needs data[at] aligned to 8 bytes. The word is valid while data is.
func wordAt(data []byte, at int) word {
	return word{(*atomic.Uint64)(unsafe.Pointer((*[8]byte)(data[at:])))}
}

func (w word) load() uint64 { return swapIfBig(w.native.Load()) }

func (w word) replace(old, next uint64) bool {
	return w.native.CompareAndSwap(swapIfBig(old), swapIfBig(next))
}

func swapIfBig(v uint64) uint64 {
	var b [8]byte
	binary.NativeEndian.PutUint64(b[:], v)
	return binary.LittleEndian.Uint64(b[:])
}
