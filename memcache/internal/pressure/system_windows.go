package pressure

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

var globalMemoryStatusEx = windows.NewLazySystemDLL("kernel32.dll").NewProc("GlobalMemoryStatusEx")

// memoryStatus has the layout of MEMORYSTATUSEX: 64 bytes, with no pointers.
type memoryStatus struct {
	length, _                        uint32
	totalPhysical, availablePhysical uint64
	_                                [5]uint64
}

func readSystem() systemMemory {
	var s memoryStatus
	s.length = uint32(unsafe.Sizeof(s))
	// Converting within the call's arguments keeps s in place until it returns.
	if ok, _, _ := globalMemoryStatusEx.Call(uintptr(unsafe.Pointer(&s))); ok == 0 {
		return systemMemory{}
	}
	return systemMemory{limit: s.totalPhysical, used: s.totalPhysical - s.availablePhysical}
}
