package vfs

import (
	"strings"

	"golang.org/x/sys/unix"
)

func bootID() ([]byte, error) { return unix.SysctlRaw("kern.bootsessionuuid") }

func mountOf(path string) (m Mount, err error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return m, err
	}
	if stat.Flags&unix.MNT_LOCAL == 0 || strings.Contains(unix.ByteSliceToString(stat.Fstypename[:]), "fuse") {
		m.Indirect, m.Device = true, deviceOf(path)
	}
	return m, nil
}
