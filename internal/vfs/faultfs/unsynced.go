package faultfs

import (
	"io/fs"

	"github.com/larder/larder/internal/vfs"
)

// Unsynced is [vfs.OS] without the waits for the disk, for tests that make
// thousands of files and simulate no power loss.
var Unsynced vfs.FS = unsyncedFS{vfs.OS}

type unsyncedFS struct{ vfs.FS }

func (unsyncedFS) SyncDir(string) error { return nil }

func (u unsyncedFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	f, err := u.FS.OpenFile(name, flag, perm)
	if err != nil {
		return nil, err
	}
	return unsyncedFile{f}, nil
}

type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error { return nil }
