package segment

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
)

const reserveNumber = 0

// A reserve is an empty file that holds the disk space for the next compaction's
// copies. Without it, a cache on a full disk could not give back any of its own.
type reserve struct {
	dir *cachedir.Dir

	mu   sync.Mutex
	size atomic.Int64 // 0 if there is no file; may be loaded without mu
	lent bool         // a compaction has it, so no other should be made yet
}

func (r *reserve) path() string { return r.dir.SegmentFile(reserveNumber) }

// resizeLocked deletes the file if size is 0. If it fails, the file keeps the space
// that it has.
func (r *reserve) resizeLocked(size int64) error {
	if size == 0 {
		r.size.Store(0)
		return r.dir.Remove(r.path())
	}
	f, err := r.openLocked()
	if err != nil {
		return err
	}
	err = resize(f, size)
	if err == nil {
		r.size.Store(size)
	} else if r.size.Load() == 0 {
		return errors.Join(err, f.Close(), r.dir.Remove(r.path()))
	}
	return errors.Join(err, f.Close())
}

func (r *reserve) openLocked() (vfs.File, error) {
	if err := r.dir.CheckOwned(); err != nil {
		return nil, err
	}
	if r.size.Load() > 0 {
		if f, err := r.dir.FS.OpenFile(r.path(), os.O_RDWR, 0); err == nil {
			return f, nil
		}
	}
	r.size.Store(0)
	return r.dir.Create(r.path())
}

// lend makes the reserve a file of this size at path, and syncs that name, so that no power
// loss leaves records in the reserve. There is then none until [Store.RenewReserve].
func (r *reserve) lend(path string, size int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.resizeLocked(size)
	if err == nil {
		err = r.dir.FS.Rename(r.path(), path)
	}
	if err != nil {
		return err
	}
	r.size.Store(0)
	r.lent = true
	return r.dir.Sync()
}

func (r *reserve) deleteIfUnused() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size.Load() > 0 {
		return nil
	}
	return r.dir.Remove(r.path())
}

// reserveSize returns the size that the reserve should have: enough for a segment
// that is half live, and for several in a large cache, as each compaction syncs. In a
// small cache it also has some blocks to spare for the journal.
func (s *Store) reserveSize() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.segments) < 2 {
		return 0
	}
	size := max(s.space.Disk/64, 2*minCapacity)
	for _, seg := range s.segments {
		size = max(size, seg.size/2)
	}
	return inBlocks(min(size, s.maxBytes.Load()/32+1, maxCapacity))
}

// FitReserve tries to give the reserve the size that the segments call for, unless a
// compaction has it.
func (s *Store) FitReserve() {
	r := &s.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	size, now := s.reserveSize(), r.size.Load()
	if !r.lent && (now < size-size/8 || now > size+size/8) {
		_ = r.resizeLocked(size) // a compaction can do without while the disk has room
	}
}

// RenewReserve follows a compaction, once its victims have been deleted.
func (s *Store) RenewReserve() {
	s.reserve.mu.Lock()
	s.reserve.lent = false
	s.reserve.mu.Unlock()
	s.FitReserve()
}

// ShrinkReserve gives up to n bytes back to a full disk, and reports whether it has.
func (s *Store) ShrinkReserve(n int64) bool {
	r := &s.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	size := r.size.Load()
	return size > 0 && r.resizeLocked(max(size-n, 0)) == nil
}
