package platform

import (
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/larder/larder/internal/vfs"
)

// InSharedFolder is like [vfs.InFolder], but each folder that it makes is as open to other users as its
// parent, whatever the umask. Otherwise one user of a shared cache could shut the others out.
func InSharedFolder(fsys vfs.FS, dir string, create func() error) error {
	err := create()
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err = mkdirShared(fsys, dir)
	if err != nil {
		return err
	}
	return create()
}

func mkdirShared(fsys vfs.FS, dir string) error {
	parent := filepath.Dir(dir)
	mkdir := func() error { return fsys.Mkdir(dir, 0o777) }
	var err error
	if parent == dir {
		err = mkdir()
	} else {
		err = InSharedFolder(fsys, parent, mkdir)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	// A sticky folder, such as /tmp, is open to all without what is in it being meant for them.
	info, err := fsys.Stat(parent)
	if err == nil && HasExecuteBits && info.Mode()&0o022 != 0 && info.Mode()&fs.ModeSticky == 0 {
		_ = fsys.Chmod(dir, info.Mode()) // or else it is merely this user's own
	}
	return nil
}
