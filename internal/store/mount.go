package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// Processes can share a store only if they share its mappings and locks, which
// those who reach it through different mounts do not. So one mount at a time may
// write. An indirect mount names itself in the "mount" file; no such file beside a
// spare means that the store is used directly.
//
// Direct use comes first: an indirect mount never takes a store from it. Any
// other newcomer takes over, since the file may be left from an earlier boot. It
// replaces the head, so that what the other mount writes back harms nothing.

var errOtherMount = errors.New("the head belongs to another mount")

// mountID returns the content of the "mount" file while this mount writes.
func (f *folder) mountID() []byte {
	if !f.mount.Indirect {
		return nil
	}
	return fmt.Appendf(nil, "%016x %d\n", vfs.Boot(), f.mount.Device)
}

// checkMount returns what the "mount" file holds. Its error is ErrNotShared if
// this mount may not write.
func (f *folder) checkMount() (writer []byte, err error) {
	writer, err = vfs.ReadFile(f.fs, f.path(mountName))
	if !errors.Is(err, fs.ErrNotExist) {
		return writer, err
	}
	if f.mount.Indirect {
		if _, err := f.fs.Stat(f.path(spareName)); err == nil {
			return nil, errs.Because(ErrNotShared,
				"%s is reached here through FUSE or a network, and is used directly elsewhere; give each side a folder of its own", f.dir)
		}
	}
	return nil, nil
}

// checkWriter fails unless this process may append to the journals that exist.
func (f *folder) checkWriter() error {
	writer, err := f.checkMount()
	switch {
	case err != nil || bytes.Equal(writer, f.mountID()):
		return err
	case len(writer) > 0 && f.recentlyEdited():
		return errs.Because(ErrNotShared,
			"%s has just been written through another FUSE or network mount, whose latest writes may be lost; give each side a folder of its own", f.dir)
	}
	return errOtherMount
}

// recentlyEdited tells a mount that is in use from one that is long gone. Two that
// take turns replace the manifest each time.
func (f *folder) recentlyEdited() bool {
	const recent = 10 * time.Minute
	info, err := f.fs.Stat(f.path(manifestName))
	return err != nil || time.Since(info.ModTime()) < recent
}

// recordMount makes this mount the one that writes. It needs the "lock" file held,
// and the head replaced.
func (f *folder) recordMount() error {
	if f.mount.Indirect {
		return vfs.WriteFile(f.fs, f.path(mountName), f.mountID(), 0o666)
	}
	return f.fs.Remove(f.path(mountName))
}
