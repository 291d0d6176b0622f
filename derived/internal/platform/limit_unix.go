//go:build unix

package platform

import (
	"math"
	"syscall"
)

// MaxOpenFiles returns how many descriptors the process may have.
func MaxOpenFiles() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return 256 // the least that any system gives by default
	}
	return int(min(limit.Cur, math.MaxInt32))
}
