//go:build unix

package process

import (
	"os"

	"golang.org/x/sys/unix"
)

func peekPipe(f *os.File) (state pipeState) {
	conn, err := f.SyscallConn()
	if err != nil {
		return state
	}
	_ = conn.Control(func(fd uintptr) {
		// The end is looked for first, since no byte can arrive after it.
		fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
		_, _ = unix.Poll(fds, 0)
		state.ended = fds[0].Revents&unix.POLLHUP != 0
		state.waiting, _ = unix.IoctlGetInt(int(fd), bytesWaiting)
		if state.waiting == 0 && fds[0].Revents&unix.POLLIN != 0 {
			state.ended = true // as a socket shows it
		}
	})
	return state
}
