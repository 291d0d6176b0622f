package vfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// openFile opens through an os.Root, which asks for FILE_SHARE_DELETE where
// os.OpenFile does not.
func openFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	if !filepath.IsLocal(filepath.Base(name)) {
		// A Root refuses a drive's root and, before Windows 11, a name like nul.0.
		return os.OpenFile(name, flag, perm)
	}
	root, err := os.OpenRoot(filepath.Dir(name))
	if err != nil {
		return nil, err
	}
	defer func() { _ = root.Close() }()
	f, err := root.OpenFile(filepath.Base(name), flag, perm.Perm())
	if err == nil {
		return f, nil
	}
	// A Root refuses a link that leads out of its folder.
	if info, statErr := os.Lstat(name); statErr == nil && info.Mode()&fs.ModeSymlink != 0 {
		return os.OpenFile(name, flag, perm)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		pathErr.Op, pathErr.Path = "open", name
	}
	return nil, err
}

func openDir(name string) (*os.File, error) { return os.Open(name) }

// Rename falls back on an os.Root, whose rename has POSIX semantics and so
// replaces a file that is open, where MoveFileEx refuses. That takes NTFS.
func (osFS) Rename(oldname, newname string) error {
	err := os.Rename(oldname, newname)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for dir := filepath.Dir(oldname); ; dir = filepath.Dir(dir) {
		from, fromErr := filepath.Rel(dir, oldname)
		to, toErr := filepath.Rel(dir, newname)
		if fromErr != nil || toErr != nil {
			return err
		}
		if filepath.IsLocal(to) && renameIn(dir, from, to) == nil {
			return nil
		}
		if filepath.IsLocal(to) || dir == filepath.Dir(dir) {
			return err
		}
	}
}

func renameIn(dir, from, to string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	return root.Rename(from, to)
}

// SyncDir does nothing: Windows documents no way to flush a folder.
func (osFS) SyncDir(string) error { return nil }
