//go:build !linux && !darwin

package vfs

import (
	"errors"
	"os"
)

func (osFS) Exchange(a, b string) error {
	return &os.LinkError{Op: "exchange", Old: a, New: b, Err: errors.ErrUnsupported}
}

func (fsys osFS) Clone(name string, _ File) (File, bool, error) {
	dst, err := Create(fsys, name)
	return dst, false, err
}
