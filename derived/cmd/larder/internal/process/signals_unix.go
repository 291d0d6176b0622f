//go:build unix

package process

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var relayed = []os.Signal{
	syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM,
	syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGPIPE,
}

// terminalSends reports whether the child has had s already, as a key that was
// pressed. Many programs take a second Ctrl-C as an order to skip their clean-up.
func terminalSends(s os.Signal) bool {
	if s != syscall.SIGINT && s != syscall.SIGQUIT {
		return false
	}
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer func() { _ = tty.Close() }()
	foreground, err := unix.IoctlGetInt(int(tty.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // which cannot fail for this process
	return err == nil && foreground == own
}

// Die ends this process by a signal, so that its parent sees what it would have
// seen of the command: a shell stops a loop only for a child that Ctrl-C has
// killed. It returns if that cannot be done.
func Die(s syscall.Signal) {
	switch s {
	case syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM, syscall.SIGKILL:
		signal.Reset(s)
		if !signal.Ignored(s) && syscall.Kill(os.Getpid(), s) == nil {
			time.Sleep(time.Second) // another thread may be the one to take it
		}
	default:
		// Go's runtime ignores the other signals, or prints its goroutines. A shell
		// does neither, and its core dump must not replace the command's.
		script := fmt.Sprintf("ulimit -c 0; kill -%d $$; exit %d", int(s), 128+int(s))
		_ = syscall.Exec(shell, []string{"sh", "-c", script}, nil)
	}
}
