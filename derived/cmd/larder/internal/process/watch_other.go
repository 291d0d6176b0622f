//go:build !linux

package process

import "os"

// watchReads returns nil, since reads cannot be seen here.
func watchReads(*os.File) (wasRead func() bool) { return nil }
