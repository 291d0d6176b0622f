package store

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/larder/larder/internal/vfs"
)

const (
	lockName = "lock"
	foldName = "fold"
	liveName = "live" // its modification time is the store's last use
)

var errBusy = errors.New("another process holds the lock")

// A fileLock is held until unlock.
type fileLock struct {
	path string
	file vfs.File
	info fs.FileInfo
}

// lock locks the named file, which it creates along with the folder unless the
// store is read-only. Without wait it may return errBusy.
func (c *config) lock(name string, mode vfs.LockMode, wait bool) (_ *fileLock, err error) {
	path, flag := c.path(name), os.O_RDONLY
	if !c.readOnly {
		flag |= os.O_CREATE
	}
	// Each further try needs somebody to have deleted the folder again.
	const tries = 16
	for range tries {
		var f vfs.File
		if f, err = c.FS.OpenFile(path, flag, 0o666); errors.Is(err, fs.ErrNotExist) && !c.readOnly {
			if err := c.FS.MkdirAll(c.dir, 0o777); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
			continue
		} else if err != nil {
			return nil, err
		}
		l := &fileLock{path: path, file: f}
		if err = l.acquire(mode, wait); err == nil {
			if err = l.stillAt(c.FS); err == nil {
				return l, nil
			}
		}
		if l.unlock(); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return nil, err
}

func (l *fileLock) acquire(mode vfs.LockMode, wait bool) (err error) {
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
	return err
}

// stillAt fails if the file has been deleted, after which it excludes nobody.
func (l *fileLock) stillAt(fsys vfs.FS) error { return vfs.StillAt(fsys, l.path, l.info) }

func (l *fileLock) unlock() {
	// Closing alone would leave the lock to a child between fork and exec.
	_ = l.file.Unlock()
	_ = l.file.Close()
}

// exclusively runs fn under the "lock" file and c.mu.
func (c *core) exclusively(wait bool, fn func() error) error {
	if c.closed() {
		return ErrClosed
	}
	if err := c.attend(wait); err != nil {
		return err
	}
	l, err := c.takeLock(wait)
	if err != nil {
		return err
	}
	defer c.returnLock(l)
	c.mu.Lock()
	// Unmapping and deleting files is slow, so it waits until c.mu is released.
	before := retain(c.disk)
	defer func() {
		var listed []entry
		sweep := c.unswept && c.epoch != 0
		if c.unswept = false; sweep {
			listed = entriesOf(c.disk)
		}
		c.mu.Unlock()
		if release(before); sweep {
			c.sweep(listed)
		}
	}()
	if c.closed() {
		return ErrClosed
	}
	return fn()
}

// takeLock locks the "lock" file, through the descriptor that was kept if it can.
func (c *core) takeLock(wait bool) (*fileLock, error) {
	if l := c.idleLock.Swap(nil); l != nil {
		if l.acquire(vfs.Exclusive, wait) == nil && l.stillAt(c.FS) == nil {
			return l, nil
		}
		l.unlock()
	}
	return c.lock(lockName, vfs.Exclusive, wait)
}

// returnLock unlocks l and keeps it open, which halves the cost of an Update.
func (c *core) returnLock(l *fileLock) {
	if l.file.Unlock() != nil || !c.idleLock.CompareAndSwap(nil, l) {
		l.unlock()
	}
	if c.closed() {
		c.closeIdleLock()
	}
}

func (c *core) closeIdleLock() {
	if l := c.idleLock.Swap(nil); l != nil {
		l.unlock()
	}
}

// attend marks a store with a base as in use, until Close.
func (c *core) attend(wait bool) error {
	if c.base == "" {
		return nil
	}
	c.mu.Lock()
	l := c.live
	c.mu.Unlock()
	if l == nil || l.stillAt(c.FS) != nil {
		var err error
		if l, err = c.lock(liveName, vfs.Shared, wait); err != nil {
			return err
		}
		c.mu.Lock()
		if !c.closed() {
			l, c.live = c.live, l
		}
		c.mu.Unlock()
		if l != nil {
			l.unlock()
		}
	}
	c.touch()
	return nil
}

func (c *config) touch() {
	if !c.readOnly {
		now := time.Now()
		_ = c.FS.Chtimes(c.path(liveName), now, now) // at worst the store is cleared early
	}
}
