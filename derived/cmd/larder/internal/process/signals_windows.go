package process

import (
	"os"
	"syscall"
)

var relayed = []os.Signal{os.Interrupt, syscall.SIGTERM}

// terminalSends is always true, since a console's events go to all its processes.
func terminalSends(os.Signal) bool { return true }

// Die does nothing: on Windows a process ends with a code alone.
func Die(syscall.Signal) {}
