package runner

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// maxPoll is the longest pause between tries for a lock. Waiting in the system could not be cancelled.
const maxPoll = 20 * time.Millisecond

// lock waits until no other process holds the lock file at path. The system
// releases it if its holder dies. If locking is impossible, as in a folder that
// this user cannot write, lock goes on without: the command may then run twice.
// The only error is that of ctx.
func lock(ctx context.Context, path string, waiting func() (done func())) (unlock func(), err error) {
	fsys := vfs.InheritOwner(vfs.OS, filepath.Dir(path))
	for pause := time.Millisecond; ; pause = min(2*pause, maxPoll) {
		f, err := tryLock(fsys, path)
		if err != nil {
			return func() {}, nil
		}
		if f != nil {
			return func() {
				// The file goes first. Whoever locks it later sees that, and makes a new one.
				_ = fsys.Remove(path)
				_ = f.Close()
			}, nil
		}
		if waiting != nil {
			defer waiting()()
			waiting = nil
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
