//go:build !unix

package tree

import "io/fs"

// sharedInode finds no hard links here, so each name is saved as a file of its own.
func sharedInode(fs.FileInfo) (id inode, shared bool) { return inode{}, false }
