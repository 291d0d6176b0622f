package vfs

import (
	"errors"
	"io/fs"
	"path/filepath"
)

// A Mount says how this process reaches a folder.
type Mount struct {
	// Indirect is set for FUSE, network and virtual-machine mounts. Their mappings
	// and locks are not shared with those who reach the files in another way.
	Indirect bool
	// Overlay is set for overlayfs. There a file that is open for reading alone
	// may be a lower copy, which does not see later writes.
	Overlay bool
	// Device tells indirect mounts on one machine apart.
	Device uint64
}

// MountOf returns the mount of dir, or of its nearest parent that exists. Where
// the system does not tell, the mount counts as direct.
func MountOf(dir string) Mount {
	var m Mount
	nearest(dir, func(path string) (err error) {
		m, err = mountOf(path)
		return err
	})
	return m
}

// nearest calls try with path and then with each parent, until one exists.
func nearest(path string, try func(string) error) {
	for errors.Is(try(path), fs.ErrNotExist) && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
}
