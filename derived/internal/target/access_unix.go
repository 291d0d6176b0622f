//go:build unix

package target

import "golang.org/x/sys/unix"

// canWrite reports whether this process may create and rename entries in dir.
func canWrite(dir string) bool {
	return unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK, unix.AT_EACCESS) == nil
}
