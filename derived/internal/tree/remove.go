package tree

import (
	"errors"
	"io/fs"
	"path/filepath"

	"golang.org/x/sync/errgroup"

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

// RemoveLarge is like [Remove], but deletes several folders at a time.
func RemoveLarge(fsys vfs.FS, name string) error {
	// It goes down until there are enough folders to share out evenly.
	const enough, maxDepth, workers = 64, 4, 8
	folders := []string{name}
	if info, err := fsys.Lstat(name); err != nil || !info.IsDir() {
		folders = nil
	}
	for depth := 0; depth < maxDepth && len(folders) < enough; depth++ {
		var children []string
		for _, dir := range folders {
			entries, _ := fsys.ReadDir(dir)
			for _, e := range entries {
				if e.IsDir() {
					children = append(children, dir+string(filepath.Separator)+e.Name())
				}
			}
		}
		if len(children) == 0 {
			break
		}
		folders = children
	}
	var group errgroup.Group
	group.SetLimit(workers)
	for _, dir := range folders {
		group.Go(func() error { return fsys.RemoveAll(dir) })
	}
	_ = group.Wait() // Remove tries again, and reports what is left
	return Remove(fsys, name)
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
