package vfs

import (
	"time"

	"golang.org/x/sys/unix"
)

// TrySetModTime sets the modification time of an open file, which spares looking up
// its name. If it reports false, as it does before Linux 5.8, use Chtimes.
func TrySetModTime(f File, t time.Time) bool {
	bare, ok := f.(osFile)
	spec, err := unix.TimeToTimespec(t)
	return ok && err == nil && bare.control("chtimes", func(fd uintptr) error {
		return unix.UtimesNanoAt(int(fd), "", []unix.Timespec{{Nsec: unix.UTIME_OMIT}, spec}, unix.AT_EMPTY_PATH)
	}) == nil
}
