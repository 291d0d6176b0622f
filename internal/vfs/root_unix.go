//go:build unix

package vfs

import (
	"os"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

func (r osRoot) Lchtimes(name string, t time.Time) error {
	spec, err := unix.TimeToTimespec(t)
	if err != nil {
		return &os.PathError{Op: "lchtimes", Path: name, Err: err}
	}
	dir, err := r.Open(path.Dir(name))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return osFile{dir}.control("lchtimes", func(fd uintptr) error {
		return unix.UtimesNanoAt(int(fd), path.Base(name), []unix.Timespec{spec, spec}, unix.AT_SYMLINK_NOFOLLOW)
	})
}
