//go:build unix

package vfs

import "syscall"

func mapFile(fd uintptr, size int, writable bool) (Mapping, error) {
	prot := syscall.PROT_READ
	if writable {
		prot |= syscall.PROT_WRITE
	}
	return syscall.Mmap(int(fd), 0, size, prot, syscall.MAP_SHARED)
}

func unmap(m Mapping) error { return syscall.Munmap(m) }
