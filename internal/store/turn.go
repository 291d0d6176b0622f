package store

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// A turn is a process's hold on the "fold" file, which its compactions share. It is
// safe for concurrent use.
//
// The file only keeps processes from spoiling each other's work. A commit checks that
// its inputs are still listed, so a merge is safe without it.
type turn struct {
	folder *folder

	mu        sync.Mutex
	lock      *fileLock // nil while users is 0
	users     int
	heartbeat *time.Timer // moves the file's time while it is held
}

const heartbeatInterval = lockPatience / 4

// take fails with errBusy if another process has the turn. Otherwise call release.
func (t *turn) take() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.users == 0 {
		lock, err := t.folder.lock(noWait, compactLockName, vfs.Exclusive)
		if err != nil {
			return err
		}
		t.lock, t.heartbeat = lock, time.AfterFunc(heartbeatInterval, t.beat)
	}
	t.users++
	return nil
}

func (t *turn) beat() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.users > 0 {
		now := time.Now()
		_ = t.folder.fs.Chtimes(t.lock.path, now, now) // at worst the lock is broken
		t.heartbeat.Reset(heartbeatInterval)
	}
}

// await is take, but waits for a process that has a heartbeat, and breaks the lock of
// one that has none. It gives up with errBusy after a while.
func (t *turn) await(life context.Context) error {
	const pause, longest = 2 * time.Millisecond, 10 * time.Second
	fsys, path := t.folder.fs, t.folder.path(compactLockName)
	var lastBeat time.Time
	began := time.Now()
	for seen := began; life.Err() == nil; time.Sleep(pause) {
		err := t.take()
		if !errors.Is(err, errBusy) || time.Since(began) >= longest {
			return err
		}
		info, statErr := fsys.Stat(path)
		switch {
		case statErr == nil && !info.ModTime().Equal(lastBeat):
			lastBeat, seen = info.ModTime(), time.Now()
		case time.Since(seen) < lockPatience:
		case fsys.Remove(path) != nil:
			return err
		default:
			seen = time.Now()
		}
	}
	return ErrClosed
}

func (t *turn) release() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.users--
	if t.users == 0 {
		t.heartbeat.Stop()
		t.lock.unlock()
		t.lock = nil
	}
}
