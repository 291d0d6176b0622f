package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"syscall"
)

// Create makes a new file for reading and writing, which only its owner can
// open. It fails if the name is taken.
func Create(fsys FS, name string) (File, error) {
	return fsys.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
}

// ReadFile acts as [os.ReadFile].
func ReadFile(fsys FS, name string) ([]byte, error) {
	f, err := Open(fsys, name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return io.ReadAll(f)
}

// WriteFile acts as [os.WriteFile].
func WriteFile(fsys FS, name string, data []byte, perm fs.FileMode) error {
	f, err := fsys.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

// Names returns the names in a folder, or none if the folder does not exist.
func Names(fsys FS, dir string) ([]string, error) {
	entries, err := fsys.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

// InFolder runs create, which puts something into dir. It makes dir, and runs
// create again, only if that proves necessary.
func InFolder(fsys FS, dir string, create func() error) error {
	if err := create(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := fsys.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	return create()
}

// CopyN acts as [io.CopyN]. Between two files of [OS], the kernel does the
// copying where it can.
func CopyN(dst, src File, n int64) (int64, error) {
	to, bareDst := dst.(osFile)
	from, bareSrc := src.(osFile)
	if bareDst && bareSrc {
		return io.CopyN(to.File, from.File, n)
	}
	return io.CopyN(dst, src, n)
}

// IsFull reports whether err says that a disk or a quota has no room.
func IsFull(err error) bool {
	if runtime.GOOS == "windows" {
		const handleDiskFull, diskFull = syscall.Errno(39), syscall.Errno(112)
		if errors.Is(err, handleDiskFull) || errors.Is(err, diskFull) {
			return true
		}
	}
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// IsReadOnly reports whether err says that this user may not write there.
func IsReadOnly(err error) bool {
	const writeProtected = syscall.Errno(19)
	return errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) ||
		runtime.GOOS == "windows" && errors.Is(err, writeProtected)
}
