package platform

import (
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func bootID() ([]byte, error) { return unix.SysctlRaw("kern.bootsessionuuid") }

func identity(info fs.FileInfo) (inode uint64, changed int64) {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Ino, st.Ctimespec.Nano()
	}
	return 0, 0
}

func exchange(a, b string) error { return unix.RenamexNp(a, b, unix.RENAME_SWAP) }

func clone(name string, src *os.File) (*os.File, bool, error) {
	if unix.Fclonefileat(int(src.Fd()), unix.AT_FDCWD, name, 0) != nil {
		dst, err := Create(name)
		return dst, false, err
	}
	dst, err := os.Open(name)
	return dst, true, err
}
