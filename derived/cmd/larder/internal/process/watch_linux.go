package process

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// watchReads returns a function, to be called once, that reports whether anyone
// has read from the pipe since. Where the system will not tell, it reports false.
func watchReads(pipe *os.File) (wasRead func() bool) {
	watcher, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return func() bool { return false }
	}
	if conn, err := pipe.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) {
			_, _ = unix.InotifyAddWatch(watcher, "/proc/self/fd/"+strconv.Itoa(int(fd)), unix.IN_ACCESS)
		})
	}
	return func() bool {
		defer func() { _ = unix.Close(watcher) }()
		n, _ := unix.Read(watcher, make([]byte, unix.SizeofInotifyEvent+unix.NAME_MAX+1))
		return n > 0
	}
}
