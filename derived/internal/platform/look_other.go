//go:build !linux

package platform

import "github.com/larder/larder/internal/vfs"

func lookQuickly(vfs.FS, string) (facts Facts, ok bool) { return facts, false }
