//go:build !linux

package platform

import "github.com/larder/larder/internal/vfs"

// AwaitWriters closes the file. Only on Linux does it have to wait first.
func AwaitWriters(f vfs.File, err error) {
	if err == nil {
		_ = f.Close()
	}
}
