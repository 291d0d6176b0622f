package vfs

import (
	"errors"
	"math"

	"golang.org/x/sys/windows"
)

// Windows locks are mandatory, so they cover one byte far past any content,
// which leaves the file readable and writable as on Unix.
func lockedByte() *windows.Overlapped { return &windows.Overlapped{OffsetHigh: math.MaxInt32} }

var lockFlags = [...]uint32{Shared: 0, Exclusive: windows.LOCKFILE_EXCLUSIVE_LOCK}

func (f osFile) Lock(mode LockMode) error { return f.lock(lockFlags[mode]) }

func (f osFile) TryLock(mode LockMode) (bool, error) {
	err := f.lock(lockFlags[mode] | windows.LOCKFILE_FAIL_IMMEDIATELY)
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, err
}

func (f osFile) lock(flags uint32) error {
	return f.control("lock", func(fd uintptr) error {
		return windows.LockFileEx(windows.Handle(fd), flags, 0, 1, 0, lockedByte())
	})
}

func (f osFile) Unlock() error {
	return f.control("unlock", func(fd uintptr) error {
		err := windows.UnlockFileEx(windows.Handle(fd), 0, 1, 0, lockedByte())
		if errors.Is(err, windows.ERROR_NOT_LOCKED) {
			return nil
		}
		return err
	})
}
