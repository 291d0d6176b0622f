package platform

import (
	"io/fs"
	"syscall"

	"github.com/larder/larder/internal/vfs"
)

// lookQuickly is Look without the garbage of an [fs.FileInfo], which is a seventh of all that a hit
// allocates. It reports false for anything but a plain regular file of the real file system.
func lookQuickly(fsys vfs.FS, path string) (facts Facts, ok bool) {
	var st syscall.Stat_t
	if fsys != vfs.OS || syscall.Lstat(path, &st) != nil || st.Mode&^uint32(fs.ModePerm) != syscall.S_IFREG {
		return facts, false
	}
	mode := fs.FileMode(st.Mode).Perm()
	return Facts{st.Size, mode, stampOf(st.Ino, st.Ctim.Nano(), st.Mtim.Nano(), st.Size, mode)}, true
}
