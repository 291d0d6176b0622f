//go:build !linux

package inputs

import "time"

// fileClockLag is how far the clock that dates files may be behind FileClock.
const fileClockLag = 20 * time.Millisecond

// FileClock returns the present time, since the clock that dates files cannot be read here.
func FileClock() time.Time { return time.Now() }
