package vfs

import (
	"errors"
	"os"
	"time"
)

func (osRoot) Lchtimes(name string, _ time.Time) error {
	return &os.PathError{Op: "lchtimes", Path: name, Err: errors.ErrUnsupported}
}
