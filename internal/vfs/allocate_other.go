//go:build !linux

package vfs

import "errors"

func (osFile) reserve(int64) error { return errors.ErrUnsupported }
