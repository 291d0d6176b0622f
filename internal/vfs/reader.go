package vfs

import (
	"io/fs"
	"os"
	"sync"
)

// A Reader is a file that is opened, read by offset and closed again, where
// the cost of that counts. On Unix it makes no [os.File] until asked for one,
// which spares a system call and three allocations. Once open, it is safe for
// concurrent use. It must not be copied.
type Reader struct {
	mu   sync.RWMutex // keeps Close from recycling the descriptor under a read
	bare bareFile     // used while file is nil
	file File
}

// Open opens a file and returns its size, which for a folder may be any number.
// Call Close even if Open fails.
func (r *Reader) Open(fsys FS, name string) (size int64, err error) {
	if hasBareFiles && fsys == OS {
		return r.bare.open(name)
	}
	r.file, err = Open(fsys, name)
	if err != nil {
		return 0, err
	}
	info, err := r.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// ReadAt implements [io.ReaderAt].
func (r *Reader) ReadAt(p []byte, off int64) (int, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	switch {
	case r.file != nil:
		return r.file.ReadAt(p, off)
	case r.bare.isOpen():
		return r.bare.readAt(p, off)
	}
	return 0, fs.ErrClosed
}

// OS returns the file, which Close closes. After Close it may return nil.
func (r *Reader) OS() *os.File {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.bare.isOpen() {
		r.file = osFile{r.bare.handOver()}
	}
	if r.file == nil {
		return nil
	}
	return r.file.OS()
}

// Close closes the file, if one was opened.
func (r *Reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.file != nil:
		return r.file.Close()
	case r.bare.isOpen():
		return r.bare.close()
	}
	return nil
}
