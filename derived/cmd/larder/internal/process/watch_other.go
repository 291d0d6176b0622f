//go:build !linux

package process

import "os"

// watchReads returns nil, since reads cannot be seen here.
func watchReads(*os.File) (wasRead func() bool) { return nil }

// WatchFiles returns a function that would return those of the files that have been read since.
func WatchFiles([]string) (readFirst func() []string) { return func() []string { return nil } }
