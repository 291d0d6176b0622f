//go:build !linux

package stamp

import (
	"io/fs"
	"os"

	"github.com/larder/larder/derived/internal/platform"
)

// Stat describes what path leads to.
func Stat(path string) (Info, error) { return describe(os.Stat(path)) }

// Lstat is like Stat, but describes a symbolic link itself.
func Lstat(path string) (Info, error) { return describe(os.Lstat(path)) }

func describe(from fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	modified := from.ModTime().UnixNano()
	info := Info{Stamp: Stamp(platform.StampOf(from)), Size: from.Size(), Modified: modified, Changed: modified, Mode: from.Mode()}
	info.addSystem(from)
	return info, nil
}

// CoversNames reports whether the stamp of the folder at path is known to change
// with each name that comes or goes.
func CoversNames(string) bool { return false }
