//go:build !linux && !darwin && !windows

package platform

import "errors"

func bootID() ([]byte, error) { return nil, errors.ErrUnsupported }
