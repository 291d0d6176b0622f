package stamp

import (
	"errors"
	"io/fs"
	"math/bits"
	"syscall"
)

// Stat describes what path leads to. Unlike os.Stat it makes next to no garbage,
// which counts for thousands of files.
func Stat(path string) (Info, error) { return describe(path, true) }

// Lstat is like Stat, but describes a symbolic link itself.
func Lstat(path string) (Info, error) { return describe(path, false) }

func describe(path string, follow bool) (Info, error) {
	var st syscall.Stat_t
	var err error = syscall.EINTR
	for errors.Is(err, syscall.EINTR) {
		if follow {
			err = syscall.Stat(path, &st)
		} else {
			err = syscall.Lstat(path, &st)
		}
	}
	if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	info := Info{Size: st.Size, Modified: st.Mtim.Nano(), Changed: st.Ctim.Nano(), Mode: modeOf(st.Mode), Links: uint32(st.Nlink)}
	var sum uint64
	for _, word := range [...]uint64{st.Ino, uint64(st.Mode), uint64(info.Size), uint64(info.Modified), uint64(info.Changed)} {
		// Each step is reversible, so a change to any one word always changes the sum.
		sum = bits.RotateLeft64((sum^word)*0x9e3779b97f4a7c15, 32) * 0xbf58476d1ce4e5b9
	}
	info.Stamp = Stamp(max(sum, 1))
	return info, nil
}

func modeOf(raw uint32) fs.FileMode {
	perm := fs.FileMode(raw).Perm()
	switch raw & syscall.S_IFMT {
	case syscall.S_IFREG:
		return perm
	case syscall.S_IFDIR:
		return perm | fs.ModeDir
	case syscall.S_IFLNK:
		return perm | fs.ModeSymlink
	}
	return perm | fs.ModeIrregular
}

// CoversNames reports whether the stamp of the folder at path changes with each
// name that comes or goes. That is not so on many network and FUSE file systems.
func CoversNames(path string) bool {
	const ext4, xfs, btrfs, zfs, f2fs, tmpfs, overlay = 0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x01021994, 0x794c7630
	var st syscall.Statfs_t
	if syscall.Statfs(path, &st) != nil {
		return false
	}
	switch uint32(st.Type) {
	case ext4, xfs, btrfs, zfs, f2fs, tmpfs, overlay:
		return true
	}
	return false
}
