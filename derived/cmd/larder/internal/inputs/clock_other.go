//go:build !linux

package inputs

import "time"

// fileClock returns the earliest time that a file changed now can get.
func fileClock() time.Time { return time.Now().Add(-20 * time.Millisecond) }
