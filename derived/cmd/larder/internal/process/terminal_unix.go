//go:build unix

package process

import (
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// isForeground reports whether f is this process's terminal, and what is typed there goes to this process's group.
func isForeground(f *os.File) bool {
	foreground, err := unix.IoctlGetInt(int(f.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // which cannot fail for this process
	return err == nil && int32(foreground) == int32(own)
}

// A witness tells a Ctrl-C, which the terminal sends to the child too, from a signal that was
// sent to this process alone. Only the second may be passed on, since many programs take another
// Ctrl-C as an order to skip their clean-up. Go does not say who sent a signal, so the witness is
// an idle shell in the same process group, which ends if it gets one.
type witness struct {
	stdin io.Closer
	ended chan struct{} // nil if there is no shell
}

// witnessDelay is how long the shell gets to end. If it is slower, the child has the signal twice.
const witnessDelay = 250 * time.Millisecond

// start does nothing unless this process is in the foreground of a terminal.
func (w *witness) start() {
	w.ended = nil
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return
	}
	defer func() { _ = tty.Close() }()
	if !isForeground(tty) {
		return
	}
	cmd := exec.Command(shell, "-c", "trap exit INT QUIT; read line")
	cmd.Env = []string{}
	w.stdin, err = cmd.StdinPipe()
	if err != nil || cmd.Start() != nil {
		return
	}
	ended := make(chan struct{})
	w.ended = ended
	go func() {
		defer close(ended)
		_ = cmd.Wait() // any end counts
	}()
}

// saw reports whether the whole group has had s, which this process has just had.
func (w *witness) saw(s os.Signal) bool {
	if w.ended == nil || s != syscall.SIGINT && s != syscall.SIGQUIT {
		return false
	}
	select {
	case <-w.ended:
		w.start()
		return true
	case <-time.After(witnessDelay):
		return false
	}
}

func (w *witness) stop() {
	if w.ended != nil {
		_ = w.stdin.Close() // which ends the shell
		<-w.ended
	}
}
