//go:build unix

package process

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

var relayed = []os.Signal{
	syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM,
	syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGPIPE,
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
