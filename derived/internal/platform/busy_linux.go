package platform

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/larder/larder/internal/vfs"
)

// maxWriterWait bounds the wait for a writer that is no passing child process.
const maxWriterWait = 2 * time.Second

// AwaitWriters waits until no process has the file open for writing, which
// would make running it fail with "text file busy". It closes the file, and
// does nothing if that could not be opened.
//
// Closing a file is not enough for that. A child that another goroutine forked
// meanwhile holds a copy of the descriptor until it calls exec. Linux grants a
// read lease under the same condition as it lets a file run, so this asks for one.
func AwaitWriters(f vfs.File, err error) {
	if err != nil {
		return
	}
	defer func() { _ = f.Close() }()
	fd, start := f.OS().Fd(), time.Now()
	for pause := 50 * time.Microsecond; time.Since(start) < maxWriterWait; pause = min(2*pause, 5*time.Millisecond) {
		_, err := unix.FcntlInt(fd, unix.F_SETLEASE, unix.F_RDLCK)
		if err == nil {
			// A child may hold this descriptor too, and with it the lease.
			_, _ = unix.FcntlInt(fd, unix.F_SETLEASE, unix.F_UNLCK)
		}
		if !errors.Is(err, unix.EAGAIN) || serverGrantsLeases(fd) {
			return
		}
		time.Sleep(pause)
	}
}

// serverGrantsLeases reports whether a refused lease says nothing of local writers.
func serverGrantsLeases(fd uintptr) bool {
	var st unix.Statfs_t
	if unix.Fstatfs(int(fd), &st) != nil {
		return true
	}
	switch uint32(st.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return true
	}
	return false
}
