package vfs

import (
	"syscall"
	"unsafe"
)

// A view lies outside Go's heap and stays where it is until unmap, so its
// address can pass between uintptr and pointer.
//
// Package mmap-go will not do here: to unmap a writable view it flushes the
// file's handle, which may have been closed by then.

func mapFile(fd uintptr, size int, writable bool) (Mapping, error) {
	protect, access := uint32(syscall.PAGE_READONLY), uint32(syscall.FILE_MAP_READ)
	if writable {
		protect, access = syscall.PAGE_READWRITE, syscall.FILE_MAP_WRITE
	}
	// A size of zero means the file's own, so the file cannot grow by mistake.
	section, err := syscall.CreateFileMapping(syscall.Handle(fd), nil, protect, 0, 0, nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = syscall.CloseHandle(section) }() // the view has a reference of its own
	addr, err := syscall.MapViewOfFile(section, access, 0, 0, uintptr(size))
	if err != nil {
		return nil, err
	}
	return unsafe.Slice(*(**byte)(unsafe.Pointer(&addr)), size), nil
}

func unmap(m Mapping) error {
	return syscall.UnmapViewOfFile(uintptr(unsafe.Pointer(unsafe.SliceData(m))))
}
