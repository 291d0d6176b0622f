//go:build unix

package tree

import (
	"io/fs"
	"syscall"
)

// sharedInode identifies a file that has several names.
func sharedInode(info fs.FileInfo) (id inode, shared bool) {
	st, ok := info.Sys().(*syscall.Stat_t)
	if !ok || st.Nlink < 2 || st.Ino == 0 {
		return inode{}, false
	}
	return inode{uint64(st.Dev), uint64(st.Ino)}, true //nolint:unconvert // The types differ between systems.
}
