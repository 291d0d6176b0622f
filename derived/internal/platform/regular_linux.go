package platform

import (
	"io/fs"
	"syscall"
)

// StampOfRegular returns the stamp and the permissions of a plain regular file,
// and false for anything else. It is os.Stat and [StampOf] without the garbage,
// for a caller with thousands of files.
func StampOfRegular(path string) (stamp Stamp, perm fs.FileMode, ok bool) {
	var st syscall.Stat_t
	if syscall.Stat(path, &st) != nil || st.Mode&^uint32(fs.ModePerm) != syscall.S_IFREG {
		return 0, 0, false
	}
	perm = fs.FileMode(st.Mode).Perm()
	return stampOf(st.Ino, st.Ctim.Nano(), st.Mtim.Nano(), st.Size, perm), perm, true
}
