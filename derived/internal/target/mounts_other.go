//go:build !linux

package target

import "github.com/larder/larder/internal/vfs"

// mountsUnder finds nothing here, so a mount point shows only when a rename fails.
func mountsUnder(vfs.FS, string) []string { return nil }
