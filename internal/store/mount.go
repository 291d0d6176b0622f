package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store/manifest"
	"github.com/larder/larder/internal/vfs"
)

// Processes can share a store only if they share its mappings and locks, which
// those who reach it through different mounts do not. So one mount at a time may
// write. An indirect mount names itself in the "mount" file; no such file beside a
// spare means that the store is used directly.
//
// An indirect mount only reads a store that has been written directly in the last
// minutes. Any other newcomer takes over, since the last user may be long gone or this
// may be a copy. It replaces the head, so that what the other mount writes back harms
// nothing, and it reports ErrNotShared if that one may still be there.

// recentWrite is well over the half minute for which Linux lets a process write to a
// mapping without moving the file's time.
const recentWrite = 2 * time.Minute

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
	if f.mount.Indirect && f.isOriginal() && f.recentlyWritten() {
		return nil, errs.Because(ErrNotShared, "%s is reached here through FUSE or a network, and has been written directly "+
			"in the last %v, so it is only read; give each side a folder of its own", f.dir, recentWrite)
	}
	return nil, nil
}

// checkWriter fails unless this process may append to the journals that exist.
func (f *folder) checkWriter() error {
	writer, err := f.checkMount()
	switch {
	case err != nil || bytes.Equal(writer, f.mountID()):
		return err
	// Each restart gives an indirect mount a new name, which is nothing to report.
	case f.isOriginal() && (len(writer) == 0 || !f.mount.Indirect || f.recentlyWritten()):
		return errs.Because(ErrNotShared, "%s was last written through another mount, and writes may be lost "+
			"if that is still in use; give each side a folder of its own", f.dir)
	}
	return errOtherMount
}

// origin tells this folder from a copy of it. It is the time of the "lock" file, which
// nothing writes to, or 0 if that is unknown.
func (f *folder) origin() int64 {
	info, err := f.fs.Stat(f.path(editLockName))
	if err != nil {
		return 0
	}
	return info.ModTime().UnixNano()
}

// isOriginal reports whether the spare was written in this very folder.
func (f *folder) isOriginal() bool {
	then, now := f.readSpare().Origin, f.origin()
	for unit := int64(1); then != 0 && unit <= int64(time.Second); unit *= 10 { // a mount may round the times down
		if then/unit*unit == now || now/unit*unit == then {
			return true
		}
	}
	return false
}

// recentlyWritten tells a mount that is in use from one that may be long gone.
func (f *folder) recentlyWritten() bool {
	names, err := vfs.Names(f.fs, f.dir)
	return err != nil || slices.ContainsFunc(names, func(name string) bool {
		if name != manifestName && !strings.HasSuffix(name, manifest.JournalSuffix) {
			return false
		}
		info, err := f.fs.Stat(f.path(name))
		return err != nil || time.Since(info.ModTime()) < recentWrite
	})
}

// recordMount makes this mount the one that writes. It needs the "lock" file held,
// and the head replaced.
func (f *folder) recordMount() error {
	if f.mount.Indirect {
		return vfs.WriteFile(f.fs, f.path(mountName), f.mountID(), 0o666)
	}
	return f.fs.Remove(f.path(mountName))
}
