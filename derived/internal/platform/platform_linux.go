package platform

import (
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func bootID() ([]byte, error) { return os.ReadFile("/proc/sys/kernel/random/boot_id") }

func identity(info fs.FileInfo) (inode uint64, changed int64) {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Ino, st.Ctim.Nano()
	}
	return 0, 0
}

func exchange(a, b string) error {
	return unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
}

func clone(name string, src *os.File) (*os.File, bool, error) {
	dst, err := Create(name)
	if err != nil {
		return nil, false, err
	}
	return dst, unix.IoctlFileClone(int(dst.Fd()), int(src.Fd())) == nil, nil
}
