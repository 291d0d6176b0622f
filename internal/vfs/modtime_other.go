//go:build !linux

package vfs

import "time"

// TrySetModTime reports false here, so use Chtimes.
func TrySetModTime(File, time.Time) bool { return false }
