package inputs

import (
	"io/fs"
	"os"
	"time"

	"github.com/larder/larder/derived/internal/platform"
)

const (
	// settleTime is several ticks of the clock from which systems take a file's
	// times: at most 10 ms on Linux, and 16 ms on Windows.
	settleTime = 100 * time.Millisecond

	// coarsestTick is that of the file systems that keep only seconds. FAT's is two.
	coarsestTick = 2 * time.Second
)

// latestChange returns the latest reading of the file clock at which a file can have last changed.
func latestChange(info fs.FileInfo) time.Time {
	t := platform.ChangeTime(info)
	if t.Nanosecond() == 0 {
		return t.Add(coarsestTick)
	}
	return t
}

// Mark returns a time that every later change to a file will be dated after,
// and no earlier change. It waits for up to a tick of the file clock.
func Mark() time.Time {
	mark := time.Now()
	// The bound is for a clock that is set back.
	for !fileClock().After(mark) && time.Since(mark) < settleTime {
		time.Sleep(500 * time.Microsecond)
	}
	return mark
}

// ChangedSince returns the path of a file that may have changed after a [Mark],
// or "". It is for inputs that become known only once the command has run.
func ChangedSince(mark time.Time, files []File) string {
	for _, f := range files {
		if f.Kind != Regular && f.Kind != Executable {
			continue
		}
		// Both a link and what it leads to may have been replaced.
		for _, stat := range []func(string) (fs.FileInfo, error){os.Stat, os.Lstat} {
			if info, err := stat(f.Path); err != nil || latestChange(info).After(mark) {
				return f.Path
			}
		}
	}
	return ""
}
