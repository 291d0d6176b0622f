//go:build !unix

package tree

import (
	"io/fs"

	"github.com/larder/larder/internal/vfs"
)

// A direct does nothing here, so all goes through the vfs.Root.
type direct struct{}

func openDirect(vfs.Root) direct                    { return direct{} }
func (direct) close()                               {}
func (direct) mkdir(string) bool                    { return false }
func (direct) createFile(node, []byte) bool         { return false }
func (direct) setAttributes(node, fs.FileMode) bool { return false }
