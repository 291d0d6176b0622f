package vfs

import (
	"io/fs"
	"os"
)

// A Mapping is a file's bytes in memory. If the file shrinks, touching them
// faults, which is fatal unless the goroutine has set
// [runtime/debug.SetPanicOnFault].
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
