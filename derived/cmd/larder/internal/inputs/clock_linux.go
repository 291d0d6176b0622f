package inputs

import (
	"time"

	"golang.org/x/sys/unix"
)

// fileClock returns the earliest time that a file changed now can get.
func fileClock() time.Time {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // zero makes the caller wait its longest
	return time.Unix(now.Unix())
}
