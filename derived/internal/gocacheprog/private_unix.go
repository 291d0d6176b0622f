//go:build unix

package gocacheprog

import (
	"io/fs"
	"os"
	"syscall"
)

// isPrivate reports whether this user owns a folder, and nobody else can enter it.
func isPrivate(info fs.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Uid == uint32(os.Geteuid()) && info.Mode().Perm()&0o077 == 0
}
