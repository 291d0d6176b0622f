//go:build !linux && !darwin

package platform

import (
	"errors"
	"io/fs"
	"os"
)

func identity(fs.FileInfo) (inode uint64, changed int64) { return 0, 0 }

func exchange(_, _ string) error { return errors.ErrUnsupported }

func clone(name string, _ *os.File) (*os.File, bool, error) {
	dst, err := Create(name)
	return dst, false, err
}
