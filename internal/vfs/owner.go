package vfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// InheritOwner keeps root from leaving files in a user's cache that the user
// cannot change. If this process is root's and dir, or its nearest parent that
// exists, is another user's, it returns an FS that gives each new file beneath
// dir, and each new folder on the way there, to the owner of the folder that it
// is in. Otherwise it returns fsys.
func InheritOwner(fsys FS, dir string) FS {
	if os.Geteuid() != 0 {
		return fsys
	}
	uid := 0
	nearest(dir, func(path string) error {
		info, err := os.Stat(path)
		if err == nil {
			uid, _ = ownerOf(info)
		}
		return err
	})
	if uid == 0 {
		return fsys
	}
	return inheritingFS{fsys, filepath.Clean(dir)}
}

type inheritingFS struct {
	FS
	dir string
}

func (i inheritingFS) covers(name string) bool {
	rel, err := filepath.Rel(i.dir, name)
	return err == nil && filepath.IsLocal(rel)
}

func (i inheritingFS) OpenFile(name string, flag int, perm fs.FileMode) (File, error) {
	if flag&os.O_CREATE == 0 || !i.covers(name) {
		return i.FS.OpenFile(name, flag, perm)
	}
	// Only a file that this call has made may be given away.
	file, err := i.FS.OpenFile(name, flag|os.O_EXCL, perm)
	if err == nil {
		inherit(name, file.OS())
	} else if flag&os.O_EXCL == 0 && errors.Is(err, fs.ErrExist) {
		return i.FS.OpenFile(name, flag&^os.O_CREATE, perm)
	}
	return file, err
}

func (i inheritingFS) Clone(name string, src File) (File, bool, error) {
	file, cloned, err := i.FS.Clone(name, src)
	if err == nil && i.covers(name) {
		inherit(name, file.OS())
	}
	return file, cloned, err
}

func (i inheritingFS) Mkdir(name string, perm fs.FileMode) error {
	if !i.covers(name) {
		return i.FS.Mkdir(name, perm)
	}
	return i.mkdir(name, perm)
}

func (i inheritingFS) mkdir(name string, perm fs.FileMode) error {
	if err := i.FS.Mkdir(name, perm); err != nil {
		return err
	}
	dir, err := os.Open(name)
	if err != nil {
		return nil // it has been removed again
	}
	if info, err := dir.Stat(); err == nil && info.IsDir() {
		inherit(name, dir)
	}
	return dir.Close()
}

func (i inheritingFS) MkdirAll(name string, perm fs.FileMode) error {
	if !i.covers(name) {
		return i.FS.MkdirAll(name, perm)
	}
	var missing []string
	nearest(filepath.Clean(name), func(path string) error {
		_, err := os.Stat(path)
		if err != nil {
			missing = append(missing, path)
		}
		return err
	})
	for _, path := range slices.Backward(missing) {
		_ = i.mkdir(path, perm) // MkdirAll meets the same error
	}
	return i.FS.MkdirAll(name, perm)
}

// inherit gives file, which has just been made at name, the owner of its folder.
// The user could swap a part of the path meanwhile, so the owner is taken from an
// open folder that is seen to hold this very file. A failure leaves it root's.
func inherit(name string, file *os.File) {
	parent, err := os.OpenRoot(filepath.Dir(name))
	if err != nil {
		return
	}
	defer func() { _ = parent.Close() }()
	folder, folderErr := parent.Stat(".")
	listed, listedErr := parent.Lstat(filepath.Base(name))
	opened, openedErr := file.Stat()
	if errors.Join(folderErr, listedErr, openedErr) == nil && os.SameFile(listed, opened) {
		_ = file.Chown(ownerOf(folder))
	}
}
