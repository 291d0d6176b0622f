package store

import (
	"errors"
	"io/fs"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// Usage returns when the Cache at base was last used and the size of its files,
// as far as they can be read.
func Usage(fsys vfs.FS, base string) (used time.Time, size int64) {
	f := folder{fs: fsys, dir: baseFile(base).dir()}
	if info, err := fsys.Lstat(base); err == nil {
		used, size = info.ModTime(), info.Size()
	}
	files, _ := fsys.ReadDir(f.dir)
	for _, file := range files {
		if info, err := fsys.Lstat(f.path(file.Name())); err == nil {
			size += info.Size()
			if file.Name() == liveName {
				used = info.ModTime()
			}
		}
	}
	return used, size
}

// Remove deletes the Cache at base unless a process has it open, and reports
// whether it did.
func Remove(fsys vfs.FS, base string) (bool, error) {
	f := folder{fs: fsys, dir: baseFile(base).dir()}
	live, err := f.lock(noWait, liveName, vfs.Exclusive)
	if errors.Is(err, errBusy) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// The base goes first, since on its own it would pass for the whole. The lock
	// goes last, since a new user can then come.
	paths := []string{base}
	files, err := fsys.ReadDir(f.dir)
	for _, file := range files {
		if file.Name() != liveName {
			paths = append(paths, f.path(file.Name()))
		}
	}
	for _, path := range append(paths, f.path(liveName)) {
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			err = fsys.Remove(path)
		}
	}
	live.unlock()
	_ = fsys.Remove(f.dir) // it stays if that user has come
	return err == nil, err
}
