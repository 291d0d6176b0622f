package platform

import (
	"io/fs"
	"time"
)

// ChangeTime returns when a file or its description last changed, which no
// program can set. Where the system does not say, it is the modification time.
func ChangeTime(info fs.FileInfo) time.Time {
	if _, changed := identity(info); changed != 0 {
		return time.Unix(0, changed)
	}
	return info.ModTime()
}
