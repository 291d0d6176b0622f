//go:build unix

package vfs

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// openFile spares the system calls with which os.OpenFile learns that a
// regular file cannot be polled, and a brief process the set-up of the poller.
func openFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	fd, err := openDescriptor(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

func openDir(name string) (*os.File, error) {
	return openFile(name, os.O_RDONLY|syscall.O_DIRECTORY, 0)
}

func openDescriptor(name string, flag int, perm fs.FileMode) (fd int, err error) {
	err = uninterrupted(func() (err error) {
		fd, err = syscall.Open(name, flag|syscall.O_CLOEXEC, uint32(perm.Perm()))
		return err
	})
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return fd, nil
}

// Rename spares the lstat of os.Rename.
func (osFS) Rename(oldname, newname string) error {
	if err := uninterrupted(func() error { return syscall.Rename(oldname, newname) }); err != nil {
		return &os.LinkError{Op: "rename", Old: oldname, New: newname, Err: err}
	}
	return nil
}

func (osFS) SyncDir(name string) error {
	dir, err := openFile(name, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	err = dir.Sync()
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil // this file system has no such operation
	}
	return errors.Join(err, dir.Close())
}

// uninterrupted repeats a system call until no signal cuts it short.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
