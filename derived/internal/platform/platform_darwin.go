package platform

import (
	"io/fs"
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
