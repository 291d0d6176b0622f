package inputs

import (
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
)

// Now returns a time that every later change to a file will be dated after,
// and no earlier change. It waits for up to a tick of the file clock.
func Now() time.Time {
	now := time.Now()
	// The bound is for a clock that is set back.
	for !FileClock().Add(-fileClockLag).After(now) && time.Since(now) < stamp.SettleTime {
		time.Sleep(500 * time.Microsecond)
	}
	return now
}

// ChangedSince reports whether what path leads to may have changed after a call of
// [Now]. It is for inputs that become known only once the command has run.
func ChangedSince(start time.Time, path string) bool {
	// Both a link and what it leads to may have been replaced.
	for _, stat := range []func(string) (stamp.Info, error){stamp.Stat, stamp.Lstat} {
		if info, err := stat(path); err != nil || info.LatestChange().After(start) {
			return true
		}
	}
	return false
}

// ChangedSince is like the function of that name, for a file with content. It is false for any other.
func (f File) ChangedSince(start time.Time) bool {
	return f.hasContent() && ChangedSince(start, f.Path)
}
