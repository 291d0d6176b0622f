package platform

import (
	"errors"
	"io/fs"
	"runtime"

	"github.com/larder/larder/internal/vfs"
)

// Replace moves the folder from to the name to, and whatever had that name to
// from. Where the system cannot exchange names in one step, to is missing for
// a moment.
func Replace(fsys vfs.FS, from, to string) error { return unsealing(fsys, from, to, replace) }

// unsealing runs move, if need be again with both folders writable for the moment. macOS does not
// rename a folder that its owner may not write to.
func unsealing(fsys vfs.FS, from, to string, move func(fsys vfs.FS, from, to string) error) error {
	if err := move(fsys, from, to); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	for _, name := range []string{from, to} {
		info, err := fsys.Lstat(name)
		if err != nil || !info.IsDir() || info.Mode()&0o200 != 0 {
			continue
		}
		if dir, err := vfs.Open(fsys, name); err == nil {
			_ = dir.Chmod(info.Mode() | 0o200) // or else move fails again
			defer func() { _, _ = dir.Chmod(info.Mode()), dir.Close() }()
		}
	}
	return move(fsys, from, to)
}

func replace(fsys vfs.FS, from, to string) error {
	if _, err := fsys.Lstat(to); errors.Is(err, fs.ErrNotExist) {
		// Another process may take the name first. Then there is something to exchange.
		if err := fsys.Rename(from, to); !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	if fsys.Exchange(from, to) == nil {
		return nil
	}
	return exchangeInSteps(fsys, from, to)
}

func exchangeInSteps(fsys vfs.FS, from, to string) error {
	parked := from + "~"
	if err := fsys.Rename(to, parked); err != nil {
		return err
	}
	if err := fsys.Rename(from, to); err != nil {
		return errors.Join(err, fsys.Rename(parked, to))
	}
	return fsys.Rename(parked, from)
}

// Overwrite renames the file from over the file to, which Windows refuses while to is read-only.
func Overwrite(fsys vfs.FS, from, to string) error {
	err := fsys.Rename(from, to)
	if runtime.GOOS == "windows" && errors.Is(err, fs.ErrPermission) && fsys.Chmod(to, 0o666) == nil {
		return fsys.Rename(from, to)
	}
	return err
}
