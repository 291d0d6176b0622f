package process

import (
	"os"
	"syscall"
)

var relayed = []os.Signal{os.Interrupt, syscall.SIGTERM}

// Die does nothing: on Windows a process ends with a code alone.
func Die(syscall.Signal) {}
