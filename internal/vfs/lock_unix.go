//go:build unix

package vfs

import (
	"errors"
	"syscall"
)

// Locks are flock(2) locks. Unlike fcntl's, they belong to the open file, so
// closing another descriptor of the same file does not drop them.

var flockModes = [...]int{Shared: syscall.LOCK_SH, Exclusive: syscall.LOCK_EX}

func (f osFile) Lock(mode LockMode) error { return f.flock(flockModes[mode]) }

func (f osFile) TryLock(mode LockMode) (bool, error) {
	err := f.flock(flockModes[mode] | syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}

func (f osFile) Unlock() error { return f.flock(syscall.LOCK_UN) }

func (f osFile) flock(how int) error {
	return f.control("flock", func(fd uintptr) error {
		return uninterrupted(func() error { return syscall.Flock(int(fd), how) })
	})
}
