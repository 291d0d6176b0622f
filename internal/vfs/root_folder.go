package vfs

import "os"

// TryOpenFolder opens the folder of a Root of [OS], for calls that bypass the seam.
// It returns nil if that fails, and for any other Root.
func TryOpenFolder(root Root) *os.File {
	bare, ok := root.(osRoot)
	if !ok {
		return nil
	}
	f, _ := bare.Open(".")
	return f
}
