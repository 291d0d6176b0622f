package tree

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/vfs"
)

// Remove deletes a file or a tree, even one with read-only folders.
func Remove(fsys vfs.FS, name string) error {
	if err := fsys.RemoveAll(name); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	// Errors on the way are ignored, since the second RemoveAll reports what is left.
	if info, err := fsys.Lstat(name); err == nil && info.IsDir() {
		_ = fsys.Chmod(name, 0o700)
		makeWritable(fsys.OpenRoot(name))
	}
	return fsys.RemoveAll(name)
}

// makeWritable gives the owner full access to the folders beneath dir, and closes dir. It goes
// by descriptors, since a tree may be deeper than a path can be long.
func makeWritable(dir vfs.Root, err error) {
	if err != nil {
		return
	}
	defer func() { _ = dir.Close() }()
	entries, _ := dir.ReadDir()
	for _, e := range entries {
		if e.IsDir() {
			_ = dir.Chmod(e.Name(), 0o700)
			makeWritable(dir.OpenRoot(e.Name()))
		}
	}
}
