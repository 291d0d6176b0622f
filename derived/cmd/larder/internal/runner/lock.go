package runner

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// maxPoll is the longest pause between tries for a lock. Waiting in the system could not be cancelled.
const maxPoll = 20 * time.Millisecond

// errWaited means that another process had the lock, and has now given it up.
var errWaited = errors.New("waited for another run")

// lock takes the lock file at path, which the system releases if its holder dies. If another
// process has it, lock waits for that and returns errWaited, or the error of ctx. If locking is
// impossible, as in a folder that this user cannot write, the command may run twice.
func lock(ctx context.Context, path string, waiting func() (done func())) (unlock func(), err error) {
	fsys := vfs.InheritOwner(vfs.OS, filepath.Dir(path))
	for pause, waited := time.Millisecond, false; ; pause, waited = min(2*pause, maxPoll), true {
		f, err := tryLock(fsys, path)
		if err != nil {
			return func() {}, nil
		}
		unlock := func() {
			// The file goes first. Whoever locks it later sees that, and makes a new one.
			_ = fsys.Remove(path)
			_ = f.Close()
		}
		if f != nil && waited {
			unlock()
			return nil, errWaited
		}
		if f != nil {
			return unlock, nil
		}
		if waiting != nil && !waited {
			defer waiting()()
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(pause):
		}
	}
}

// tryLock returns the file if it has the lock, and nil if another process had it.
func tryLock(fsys vfs.FS, path string) (f vfs.File, err error) {
	err = vfs.InFolder(fsys, filepath.Dir(path), func() error {
		f, err = fsys.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o666)
		return err
	})
	if err != nil {
		return nil, err
	}
	locked, err := f.TryLock(vfs.Exclusive)
	if locked {
		if info, err := f.Stat(); err == nil && vfs.StillAt(fsys, path, info) == nil {
			return f, nil
		}
	}
	_ = f.Close() // it was never written
	return nil, err
}
