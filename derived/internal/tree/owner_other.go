//go:build !unix

package tree

import (
	"io/fs"

	"github.com/larder/larder/internal/vfs"
)

func adoptGroup(vfs.FS, string, fs.FileInfo) {}
func adoptOwner(vfs.FS, string, fs.FileInfo) {}
