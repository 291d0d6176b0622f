//go:build !linux

package platform

import (
	"io/fs"
	"os"
)

// StampOfRegular returns the stamp and the permissions of a regular file, and false for anything else.
func StampOfRegular(path string) (stamp Stamp, perm fs.FileMode, ok bool) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return 0, 0, false
	}
	return StampOf(info), info.Mode().Perm(), true
}
