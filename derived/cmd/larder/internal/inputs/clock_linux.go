package inputs

import (
	"time"

	"golang.org/x/sys/unix"
)

const fileClockLag = 0

// FileClock reads the clock that dates files, which is up to a tick behind the present.
func FileClock() time.Time {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // zero makes the caller wait its longest
	return time.Unix(now.Unix())
}
