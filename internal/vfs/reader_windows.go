package vfs

import (
	"errors"
	"os"
)

// Opening costs so much more on Windows that an os.File adds nothing to speak of.
const hasBareFiles = false

type bareFile struct{}

func (bareFile) isOpen() bool                      { return false }
func (bareFile) open(string) (int64, error)        { return 0, errors.ErrUnsupported }
func (bareFile) readAt([]byte, int64) (int, error) { return 0, errors.ErrUnsupported }
func (bareFile) handOver() *os.File                { return nil }
func (bareFile) close() error                      { return nil }
