//go:build !unix

package target

// canWrite assumes the best, since only trying would tell.
func canWrite(string) bool { return true }
