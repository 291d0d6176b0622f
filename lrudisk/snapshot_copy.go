package lrudisk

import (
	"io"
	"os"
	"runtime"
	"sync"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
)

// fileCopies are the files that [Snapshot.File] makes for values that have none of
// their own.
type fileCopies struct {
	mu     sync.Mutex
	copies map[int]fileCopy // by value
}

type fileCopy struct {
	dir     *cachedir.Dir
	file    vfs.File
	path    string
	cleanup runtime.Cleanup
}

// unlink leaves the file open, as the user may have kept that and lost the snapshot.
func (c fileCopy) unlink() { _ = c.dir.FS.Remove(c.path) } // the next Open sweeps it

func (c fileCopy) discard() {
	_ = c.file.Close() // the user may have closed it
	c.unlink()
}

// of returns the copy of value i of s, the same one at each call.
func (f *fileCopies) of(s *Snapshot, i int) (*os.File, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if c, ok := f.copies[i]; ok {
		return c.file.OS(), nil
	}
	if s.closed.Load() {
		return nil, ErrClosed
	}
	c := fileCopy{dir: s.cache.dir}
	var err error
	c.file, c.path, err = c.dir.CreateScratch(func(file vfs.File) error {
		var source stream
		source.init(s, i)
		_, err := io.Copy(io.NewOffsetWriter(file, 0), &source) // which leaves the file at its start
		return err
	})
	if err != nil {
		return nil, err
	}
	c.cleanup = runtime.AddCleanup(f, fileCopy.unlink, c)
	f.copies[i] = c
	return c.file.OS(), nil
}

func (f *fileCopies) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.copies {
		c.cleanup.Stop()
		c.discard()
	}
}
