package blobs

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A pin is a shared lock on a file, which keeps every process from deleting it. It needs no write
// and waits for nobody, so it can stand in for a lease that cannot be recorded. Its price is a
// descriptor.

// ErrPinned means that a file was not deleted, because some process has pinned it.
var ErrPinned = errors.New("the file is in use")

// pins are the descriptors of a Store's pins.
type pins struct {
	mu     sync.Mutex
	files  map[vfs.File]bool
	closed bool
}

// Pin keeps f from being deleted until unpin is called, or [Store.Close]. It returns an error
// matching [fs.ErrNotExist] if f is gone or going.
//
// Pins get a quarter of the process's descriptors. Beyond that Pin does nothing, since a file that
// might be evicted is of more use than a process that cannot open any.
func (s *Store) Pin(f File) (unpin func(), err error) {
	if s.pins.count() >= platform.MaxOpenFiles()/4 {
		return func() {}, nil
	}
	file, err := s.OpenStored(f)
	if err != nil {
		return nil, err
	}
	// Where locks do not work, neither does the deleter's, and the open file is all there is.
	locked, err := file.TryLock(vfs.Shared)
	if err == nil && !locked {
		return nil, errors.Join(fs.ErrNotExist, file.Close())
	}
	if !s.pins.add(file) {
		return nil, errors.Join(errs.Closed, file.Close())
	}
	return func() { s.pins.remove(file) }, nil
}

// Close ends all pins.
func (s *Store) Close() {
	s.pins.mu.Lock()
	s.pins.closed = true
	files := slices.Collect(maps.Keys(s.pins.files))
	s.pins.mu.Unlock()
	for _, file := range files {
		s.pins.remove(file)
	}
}

func (p *pins) count() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.files)
}

func (p *pins) add(file vfs.File) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false
	}
	if p.files == nil {
		p.files = make(map[vfs.File]bool)
	}
	p.files[file] = true
	return true
}

func (p *pins) remove(file vfs.File) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.files[file] {
		delete(p.files, file)
		// Closing alone would leave the lock to a child between fork and exec.
		_, _ = file.Unlock(), file.Close()
	}
}

// unlessPinned calls remove while it holds the file's exclusive lock, so that no pin comes between
// the test and the removal. A file that it cannot open or lock counts as not pinned.
func (s *Store) unlessPinned(path string, remove func(string) error) error {
	// O_NONBLOCK keeps a pipe that has strayed into the folder from blocking the open.
	file, err := s.fs.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := s.fs.Lstat(path); err != nil { // or else it is a broken link
			return err
		}
	}
	if err != nil {
		return remove(path)
	}
	defer func() { _ = file.Close() }()
	locked, err := file.TryLock(vfs.Exclusive)
	if err == nil && !locked {
		return ErrPinned
	}
	return remove(path)
}
