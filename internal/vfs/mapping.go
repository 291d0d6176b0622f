package vfs

import (
	"io/fs"

	"github.com/edsrzf/mmap-go"
)

// A Mapping is a file's bytes in memory. If the file shrinks, touching them
// faults, which is fatal unless the goroutine has set
// [runtime/debug.SetPanicOnFault].
type Mapping []byte

// Close unmaps m. No slice of it may be used afterwards: it could show
// another file.
func (m Mapping) Close() error {
	region := mmap.MMap(m)
	return region.Unmap()
}

func (f osFile) Map(size int, writable bool) (Mapping, error) {
	prot := mmap.RDONLY
	if writable {
		prot = mmap.RDWR
	}
	if size <= 0 {
		return nil, &fs.PathError{Op: "mmap", Path: f.Name(), Err: fs.ErrInvalid}
	}
	var region mmap.MMap
	err := f.control("mmap", func(uintptr) (err error) {
		region, err = mmap.MapRegion(f.File, size, prot, 0, 0)
		return err
	})
	return Mapping(region), err
}
