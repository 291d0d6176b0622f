package early

import (
	"syscall"
	"unsafe"
)

// filler makes each allocation escape to the heap.
var filler []byte

// useHugePage has the next 2 MiB of the heap, which is all that most commands use, mapped by one
// page fault instead of hundreds. In a virtual machine that takes 2.5 ms off a start of 19.
//
// A huge page must be aligned and untouched, so the heap is first filled up to a boundary, with
// blocks that are never written. Their addresses serve only as advice to the kernel.
func useHugePage() {
	const hugePage, block = 2 << 20, 40 << 10
	allocate := func() uintptr {
		filler = make([]byte, block)
		return uintptr(unsafe.Pointer(&filler[0]))
	}
	boundary := (allocate() + hugePage) &^ (hugePage - 1)
	for range hugePage/block + 1 {
		if allocate() >= boundary {
			_, _, _ = syscall.RawSyscall(syscall.SYS_MADVISE, boundary, hugePage, syscall.MADV_HUGEPAGE)
			return
		}
	}
}
