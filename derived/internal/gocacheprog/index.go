package gocacheprog

import (
	"bytes"
	"io"
	"path/filepath"
	"slices"

	"github.com/larder/larder/internal/vfs"
)

const (
	// indexMagic begins what the go command notes of a package's folder. Its key
	// covers the files' times, so every folder of a new checkout is a miss.
	indexMagic = "go index v"

	// maxFolderIndex is eight times the index of package runtime.
	maxFolderIndex = 1 << 20
)

func isIndex(r io.Reader) bool {
	head := make([]byte, len(indexMagic))
	_, err := io.ReadFull(r, head)
	return err == nil && string(head) == indexMagic
}

func isIndexFile(path string) bool {
	f, err := vfs.Open(vfs.OS, path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }() // it was only read
	return isIndex(f)
}

// A Checkout is the folder of the module that is being built.
type Checkout struct {
	Dir string // empty if there is none
	// Foreign are folders whose files are not the checkout's even if they lie in
	// it, such as the module cache. Empty ones are ignored.
	Foreign []string
}

// IsOwnIndex reports whether an output is the index of one of c's folders. It goes
// by the paths of the files that import something, so it overlooks a package that imports nothing.
func (c Checkout) IsOwnIndex(output *io.SectionReader) bool {
	if c.Dir == "" || output.Size() > maxFolderIndex || !isIndex(output) {
		return false
	}
	index := make([]byte, output.Size())
	n, _ := output.ReadAt(index, 0) // a part can only be overlooked
	namesFileIn := func(dir string) bool {
		return dir != "" && bytes.Contains(index[:n], []byte(filepath.Clean(dir)+string(filepath.Separator)))
	}
	return namesFileIn(c.Dir) && !slices.ContainsFunc(c.Foreign, namesFileIn)
}
