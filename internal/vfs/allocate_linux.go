package vfs

import "syscall"

func (f osFile) reserve(size int64) error {
	if size == 0 {
		return nil // fallocate refuses it
	}
	return f.control("fallocate", func(fd uintptr) error {
		return uninterrupted(func() error { return syscall.Fallocate(int(fd), 0, 0, size) })
	})
}
