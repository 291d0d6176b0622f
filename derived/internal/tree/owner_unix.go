//go:build unix

package tree

import (
	"io/fs"
	"os"
	"syscall"

	"github.com/larder/larder/internal/vfs"
)

// adoptGroup gives the new folder dir the group and the setgid bit of old, if it can.
func adoptGroup(fsys vfs.FS, dir string, old fs.FileInfo) {
	st, ok := old.Sys().(*syscall.Stat_t)
	if ok && chown(fsys, dir, -1, int(st.Gid)) == nil && old.Mode()&fs.ModeSetgid != 0 {
		_ = fsys.Chmod(dir, 0o700|fs.ModeSetgid)
	}
}

// adoptOwner gives the folder dir to the owner of old, which only root can.
func adoptOwner(fsys vfs.FS, dir string, old fs.FileInfo) {
	if st, ok := old.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		_ = chown(fsys, dir, int(st.Uid), -1)
	}
}

func chown(fsys vfs.FS, dir string, uid, gid int) error {
	f, err := fsys.OpenFile(dir, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	return f.OS().Chown(uid, gid)
}
