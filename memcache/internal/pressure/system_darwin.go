package pressure

import "golang.org/x/sys/unix"

// readSystem leaves the use unknown, so only Go's own memory counts: the system
// compresses and swaps as it sees fit, and has no figure for what is left.
func readSystem() systemMemory {
	total, err := unix.SysctlUint64("hw.memsize")
	if err != nil {
		return systemMemory{}
	}
	return systemMemory{limit: total}
}
