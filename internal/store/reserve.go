package store

import "github.com/larder/larder/internal/vfs"

// reserveSize is enough for a small journal and a few manifests.
const reserveSize = 128 << 10

// ensureReserve sets space aside in a file, if there is any to be had.
func (f *folder) ensureReserve() {
	if info, err := f.fs.Stat(f.path(reserveName)); err != nil || info.Size() < reserveSize {
		_ = f.create(f.path(reserveName), func(file vfs.File) error { return file.Allocate(reserveSize) })
	}
}

// spendReserve frees the space that ensureReserve has set aside.
func (f *folder) spendReserve() {
	if f.fs.Remove(f.path(reserveName)) == nil {
		_ = f.fs.SyncDir(f.dir) // btrfs frees space only when it commits
	}
}
