package prefault

import (
	"os"
	"syscall"
	"unsafe"
)

// populate deals with the whole pages among the size bytes at p.
func populate(p unsafe.Pointer, size uintptr, write bool) {
	const populateRead, populateWrite = 22, 23 // for madvise(2)
	advice := populateRead
	if write {
		advice = populateWrite
	}
	page := uintptr(os.Getpagesize())
	if skip := -uintptr(p) % page; skip+page <= size {
		_ = syscall.Madvise(unsafe.Slice((*byte)(unsafe.Add(p, skip)), (size-skip)/page*page), advice)
	}
}
