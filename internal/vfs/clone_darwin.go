package vfs

import (
	"os"

	"golang.org/x/sys/unix"
)

func (osFS) Exchange(a, b string) error {
	if err := unix.RenamexNp(a, b, unix.RENAME_SWAP); err != nil {
		return &os.LinkError{Op: "exchange", Old: a, New: b, Err: err}
	}
	return nil
}

func (fsys osFS) Clone(name string, src File) (File, bool, error) {
	if err := unix.Fclonefileat(int(src.OS().Fd()), unix.AT_FDCWD, name, 0); err != nil {
		dst, err := Create(fsys, name)
		return dst, false, err
	}
	dst, err := Open(fsys, name)
	return dst, true, err
}
