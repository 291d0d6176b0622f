package gocacheprog

import "io/fs"

// isPrivate reports true, since each user has a folder of temporary files to themselves.
func isPrivate(fs.FileInfo) bool { return true }
