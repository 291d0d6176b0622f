package vfs

import (
	"io/fs"
	"os"
	"unsafe"
)

// A Mapping is a file's bytes in memory. If the file shrinks, touching them
// faults, which is fatal unless the goroutine has called [TrapFaults].
type Mapping []byte

// Close unmaps m, without waiting for the disk. No slice of it may be used
// afterwards: it could show another file.
func (m Mapping) Close() error { return os.NewSyscallError("munmap", unmap(m)) }

func (f osFile) Map(size int, writable bool) (m Mapping, err error) {
	err = f.control("mmap", func(fd uintptr) (err error) {
		if size <= 0 {
			return fs.ErrInvalid
		}
		m, err = mapFile(fd, size, writable)
		return err
	})
	return m, err
}

// Contains reports whether addr, the address of a memory fault, lies in m.
func (m Mapping) Contains(addr uintptr) bool {
	return addr-uintptr(unsafe.Pointer(unsafe.SliceData(m))) < uintptr(len(m))
}
