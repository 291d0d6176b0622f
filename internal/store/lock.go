package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

var (
	errBusy       = errors.New("another process holds the lock")
	errLockBroken = errs.Sentinel("the lock file was deleted while it was held", errBusy)
)

// noWait is a context that has ended, for taking a lock only if it is free.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// gaveUp returns the error of a wait that ctx has ended.
func gaveUp(ctx context.Context) error {
	if errors.Is(context.Cause(ctx), ErrClosed) {
		return ErrClosed
	}
	return fmt.Errorf("%w: %w", errBusy, ctx.Err())
}

// A fileLock is held until unlock.
type fileLock struct {
	path string
	file vfs.File
	info fs.FileInfo
}

// lock locks the named file, which it creates along with the folder. If ctx
// ends first, the error matches errBusy.
func (f *folder) lock(ctx context.Context, name string, mode vfs.LockMode) (_ *fileLock, err error) {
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
		err = l.acquire(ctx, f.fs, mode)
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
func (l *fileLock) acquire(ctx context.Context, fsys vfs.FS, mode vfs.LockMode) error {
	err := vfs.LockContext(ctx, l.file, mode)
	if err != nil && errors.Is(err, ctx.Err()) {
		return gaveUp(ctx)
	} else if err != nil {
		return err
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

// unbroken is stillAt for a lock that is held. If it is not, the error is errLockBroken.
func (l *fileLock) unbroken(fsys vfs.FS) error {
	err := l.stillAt(fsys)
	if errors.Is(err, fs.ErrNotExist) {
		return errLockBroken
	}
	return err
}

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
	turn   chan struct{}            // full while a goroutine holds the lock or polls for it
	held   atomic.Pointer[fileLock] // nil unless a goroutine holds it
	idle   atomic.Pointer[fileLock] // open but not held
	closed atomic.Bool
}

func (r *reusableLock) lock(ctx context.Context) error {
	select {
	case r.turn <- struct{}{}:
	default:
		select {
		case r.turn <- struct{}{}:
		case <-ctx.Done():
			return gaveUp(ctx)
		}
	}
	l, err := r.lockFile(ctx)
	if err != nil {
		<-r.turn
		return err
	}
	r.held.Store(l)
	return nil
}

func (r *reusableLock) lockFile(ctx context.Context) (*fileLock, error) {
	l := r.idle.Swap(nil)
	if l != nil {
		err := l.acquire(ctx, r.folder.fs, vfs.Exclusive)
		if err == nil {
			return l, nil
		}
		if errors.Is(err, errBusy) && l.stillAt(r.folder.fs) == nil {
			r.keep(l)
			return nil, err
		}
		l.unlock()
	}
	return r.folder.lock(ctx, r.name, vfs.Exclusive)
}

func (r *reusableLock) unlock() {
	l := r.held.Swap(nil)
	if l.file.Unlock() == nil {
		r.keep(l)
	} else {
		l.unlock()
	}
	<-r.turn
}

func (r *reusableLock) keep(l *fileLock) {
	r.idle.Store(l)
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
