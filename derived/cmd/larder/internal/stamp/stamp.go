// Package stamp tells whether a file has changed without reading it.
//
//	info, err := stamp.Stat("main.c")
//	...
//	unchanged := stamp.Check{Path: "main.c", Stamp: info.Stamp}.Holds()
//
// Package early depends on this one, so on Linux it must import little.
package stamp

import (
	"errors"
	"io/fs"
	"syscall"
	"time"
)

// A Stamp sums up a file's inode, mode, size and times. Zero stands for a missing file.
// It says nothing across a restart, since a power loss can keep all those but not the bytes.
type Stamp uint64

// An Info describes a file.
type Info struct {
	Stamp Stamp
	Size  int64
	// Modified and Changed are Unix times in nanoseconds. No program can set
	// Changed, except on systems where it is the same as Modified.
	Modified, Changed int64
	Mode              fs.FileMode
	Links             uint32 // the number of its names, or zero if that is unknown
}

// SettleTime is several ticks of the clock from which systems take a file's
// times: at most 10 ms on Linux, and 16 ms on Windows.
const SettleTime = 100 * time.Millisecond

// coarsestTick is that of the file systems that keep only seconds. FAT's is two.
const coarsestTick = 2 * time.Second

// LatestChange returns the latest time at which the file can have last changed.
func (i Info) LatestChange() time.Time {
	t := time.Unix(0, i.Changed)
	if t.Nanosecond() == 0 {
		return t.Add(coarsestTick)
	}
	return t
}

// Settled reports whether every change from now on will give the file another stamp.
// One in the same tick of the clock as the last would not.
func (i Info) Settled() bool { return time.Since(i.LatestChange()) > SettleTime }

// A Check is a path and the stamp that it is expected to lead to.
type Check struct {
	Path  string
	Stamp Stamp
}

// Holds reports whether the path still has that stamp.
func (c Check) Holds() bool {
	info, err := Stat(c.Path)
	return info.Stamp == c.Stamp && (err == nil || IsMissing(err))
}

// IsMissing reports whether err says that a path leads to nothing.
func IsMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP)
}
