//go:build !linux

package process

import "os"

// watchReads cannot see reads here, so only what they leave of the pipe shows them.
func watchReads(*os.File) (wasRead func() bool) { return func() bool { return false } }
