//go:build unix

package tree

import (
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/larder/larder/internal/vfs"
)

// A direct creates entries by bare system calls on the root's descriptor. Package os would open
// each folder on the way and make an os.File for each file, which takes a quarter of an extraction.
//
// That is as safe as an os.Root here: the names are local, no other user can enter the root,
// and symbolic links are made last. Each method reports false if it has not done its work. The
// caller then goes through the vfs.Root, which copes with names of any length and has the errors.
type direct struct {
	root *os.File // nil if nothing can be done directly
	fd   int
}

func openDirect(root vfs.Root) direct {
	f := vfs.TryOpenFolder(root)
	if f == nil {
		return direct{}
	}
	return direct{f, int(f.Fd())}
}

func (d direct) close() {
	if d.root != nil {
		_ = d.root.Close() // it was only read
	}
}

func (d direct) mkdir(name string) bool {
	return d.root != nil && unix.Mkdirat(d.fd, name, 0o700) == nil
}

func (d direct) createFile(n node, content []byte) bool {
	if d.root == nil {
		return false
	}
	fd, err := unix.Openat(d.fd, n.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return false
	}
	written, _ := unix.Write(fd, content)
	ok := written == len(content) && unix.Fchmod(fd, uint32(n.perm)) == nil
	if unix.Close(fd) != nil || !ok || !d.setModTime(n) {
		_ = unix.Unlinkat(d.fd, n.name, 0)
		return false
	}
	return true
}

// setAttributes gives a folder its time and mode.
func (d direct) setAttributes(n node, mode fs.FileMode) bool {
	bits := uint32(mode.Perm())
	if mode&fs.ModeSetgid != 0 {
		bits |= unix.S_ISGID
	}
	return d.root != nil && d.setModTime(n) && unix.Fchmodat(d.fd, n.name, bits, 0) == nil
}

func (d direct) setModTime(n node) bool {
	t, err := unix.TimeToTimespec(n.modTime)
	return err == nil && unix.UtimesNanoAt(d.fd, n.name, []unix.Timespec{t, t}, unix.AT_SYMLINK_NOFOLLOW) == nil
}
