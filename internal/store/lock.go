package store

import (
	"errors"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
)

var errBusy = errors.New("another process holds the lock")

// A fileLock is held until unlock.
type fileLock struct {
	path string
	file vfs.File
	info fs.FileInfo
}

// lock locks the named file, which it creates along with the folder. Without
// wait it may return errBusy.
func (f *folder) lock(name string, mode vfs.LockMode, wait bool) (_ *fileLock, err error) {
	// Each further try needs somebody to have deleted the folder again.
	const tries = 16
	for range tries {
		l := &fileLock{path: f.path(name)}
		l.file, err = f.fs.OpenFile(l.path, os.O_RDONLY|os.O_CREATE, 0o666)
		if errors.Is(err, fs.ErrNotExist) {
			if err := f.fs.MkdirAll(f.dir, 0o777); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
			continue
		} else if err != nil {
			return nil, err
		}
		err = l.acquire(f.fs, mode, wait)
		if err == nil {
			return l, nil
		}
		l.unlock()
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return nil, err
}

// acquire locks the open file, and checks that it has not been deleted.
func (l *fileLock) acquire(fsys vfs.FS, mode vfs.LockMode, wait bool) (err error) {
	got := true
	if wait {
		err = l.file.Lock(mode)
	} else {
		got, err = l.file.TryLock(mode)
	}
	if err != nil {
		return err
	}
	if !got {
		return errBusy
	}
	if l.info == nil {
		l.info, err = l.file.Stat()
	}
	if err != nil {
		return err
	}
	return l.stillAt(fsys)
}

// stillAt fails if the file has been deleted, after which it excludes nobody.
func (l *fileLock) stillAt(fsys vfs.FS) error { return vfs.StillAt(fsys, l.path, l.info) }

func (l *fileLock) unlock() {
	// Closing alone would leave the lock to a child between fork and exec.
	_ = l.file.Unlock()
	_ = l.file.Close()
}

// A reusableLock is an exclusive lock whose file stays open between uses, which
// halves the cost of an Update. It is safe for concurrent use.
type reusableLock struct {
	folder *folder
	name   string
	idle   atomic.Pointer[fileLock] // open but not held
	closed atomic.Bool
}

func (r *reusableLock) lock(wait bool) (*fileLock, error) {
	l := r.idle.Swap(nil)
	if l != nil {
		if l.acquire(r.folder.fs, vfs.Exclusive, wait) == nil {
			return l, nil
		}
		l.unlock()
	}
	return r.folder.lock(r.name, vfs.Exclusive, wait)
}

func (r *reusableLock) unlock(l *fileLock) {
	if l.file.Unlock() != nil || !r.idle.CompareAndSwap(nil, l) {
		l.unlock()
	}
	if r.closed.Load() {
		r.close()
	}
}

func (r *reusableLock) close() {
	r.closed.Store(true)
	l := r.idle.Swap(nil)
	if l != nil {
		l.unlock()
	}
}
