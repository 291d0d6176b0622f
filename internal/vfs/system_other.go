//go:build !linux && !darwin && !windows

package vfs

import "errors"

func bootID() ([]byte, error) { return nil, errors.ErrUnsupported }

func mountOf(string) (Mount, error) { return Mount{}, nil }
