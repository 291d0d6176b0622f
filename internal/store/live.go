package store

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/vfs"
)

var errNotLive = errors.New("another process is removing the files")

// A liveLock marks a Cache as in use, so that [Remove] leaves it alone. It is
// safe for concurrent use.
type liveLock struct {
	folder *folder
	held   atomic.Pointer[fileLock]
	closed atomic.Bool
}

func (v *liveLock) isHeld() bool { return v.held.Load() != nil }

// hold takes the shared lock, or takes it again if its file has been deleted,
// and records the use.
func (v *liveLock) hold(ctx context.Context) error {
	if l := v.held.Load(); l == nil || l.stillAt(v.folder.fs) != nil {
		l, err := v.folder.lock(ctx, liveName, vfs.Shared)
		if errors.Is(err, errBusy) {
			return errNotLive
		} else if err != nil {
			return err
		}
		v.replace(l)
		if v.closed.Load() {
			v.replace(nil)
		}
	}
	v.recordUse()
	return nil
}

func (v *liveLock) replace(next *fileLock) {
	old := v.held.Swap(next)
	if old != nil {
		old.unlock()
	}
}

func (v *liveLock) recordUse() {
	now := time.Now()
	_ = v.folder.fs.Chtimes(v.folder.path(liveName), now, now) // at worst the store is removed early
}

func (v *liveLock) close() {
	v.closed.Store(true)
	if v.isHeld() {
		v.recordUse()
	}
	v.replace(nil)
}
