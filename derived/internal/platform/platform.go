// Package platform holds what package derived does differently on each
// operating system: telling whether a file has changed, and replacing a file
// or a folder.
package platform

import (
	"encoding/binary"
	"hash/fnv"
	"io/fs"
	"runtime"

	"github.com/larder/larder/internal/vfs"
)

// HasExecuteBits reports whether a file's mode says if it can be run.
const HasExecuteBits = runtime.GOOS != "windows"

// A Stamp sums up what the system knows of a file without reading it. Any
// write changes it. So does a restart, since a power loss can keep a file's
// size and times but not its bytes. No file has the zero Stamp.
type Stamp uint64

// StampOf returns the stamp of the file that info describes.
func StampOf(info fs.FileInfo) Stamp {
	inode, changed := identity(info)
	return stampOf(inode, changed, info.ModTime().UnixNano(), info.Size(), info.Mode())
}

// Facts are what the system knows of a file without reading it.
type Facts struct {
	Size  int64
	Mode  fs.FileMode
	Stamp Stamp
}

// Look returns the facts of what is at path. It follows no link.
func Look(fsys vfs.FS, path string) (Facts, error) {
	if facts, ok := lookQuickly(fsys, path); ok {
		return facts, nil
	}
	info, err := fsys.Lstat(path)
	if err != nil {
		return Facts{}, err
	}
	return Facts{info.Size(), info.Mode(), StampOf(info)}, nil
}

func stampOf(inode uint64, changed, modified, size int64, mode fs.FileMode) Stamp {
	facts := [...]uint64{vfs.Boot(), inode, uint64(changed), uint64(modified), uint64(size), uint64(mode)}
	b := make([]byte, 0, 8*len(facts))
	for _, fact := range facts {
		b = binary.LittleEndian.AppendUint64(b, fact)
	}
	return Stamp(max(hash(b), 1))
}

func hash(b []byte) uint64 {
	h := fnv.New64a()
	h.Write(b)
	return h.Sum64()
}
