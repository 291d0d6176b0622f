package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (osFS) Exchange(a, b string) error {
	if err := unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE); err != nil {
		return &os.LinkError{Op: "exchange", Old: a, New: b, Err: err}
	}
	return nil
}

func (fsys osFS) Clone(name string, src File) (File, bool, error) {
	dst, err := Create(fsys, name)
	if err != nil {
		return nil, false, err
	}
	err = unix.IoctlFileClone(int(dst.OS().Fd()), int(src.OS().Fd()))
	return dst, err == nil, nil
}
