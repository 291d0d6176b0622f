package lrudisk

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/cachedir"
)

// A sweeper deletes orphans: files that are named like the cache's own, but
// belong to no entry or edit. Crashes and failed deletions leave them.
type sweeper struct {
	task
	dir   *cachedir.Dir
	table *table
	locks *keyLocks

	suspected atomic.Bool  // there may be orphans
	undeleted atomic.Int64 // the size of those that could not be deleted

	lateMu sync.Mutex
	late   []lateFile // the newest last
}

// A lateFile is a path that [Editor.Path] gave out for an edit that has since let go of
// it. The program that was to write it may still do so.
type lateFile struct {
	path string
	name cachedir.Name
}

const maxLateFiles = 256

func newSweeper(g *gate, dir *cachedir.Dir, t *table, locks *keyLocks) *sweeper {
	s := &sweeper{dir: dir, table: t, locks: locks}
	s.task = task{gate: g, due: s.suspected.Load, run: s.sweep, warn: dir.WarnUndeleted}
	return s
}

// suspect makes a sweep due, for orphans of at least this size.
func (s *sweeper) suspect(size int64) {
	s.undeleted.Add(size)
	s.suspected.Store(true)
}

// delete deletes files that have this size in all, or else leaves them to a sweep.
func (s *sweeper) delete(paths []string, size int64) error {
	err := s.dir.Remove(paths...)
	if errors.Is(err, cachedir.ErrGone) {
		return nil // and the files with it
	}
	if err != nil {
		s.suspect(size)
	}
	return err
}

// sweep runs while the cache is in use.
func (s *sweeper) sweep() error {
	s.suspected.Store(false)
	size := s.undeleted.Swap(0)
	err := s.dir.EachFile(s.table.opts.ValueCount, s.deleteIfOrphan)
	if err == nil || errors.Is(s.dir.CheckOwned(), cachedir.ErrGone) {
		return nil
	}
	s.suspect(size)
	return err
}

func (s *sweeper) deleteIfOrphan(path string, name cachedir.Name) error {
	switch name.Kind {
	case cachedir.Segment:
		return s.table.segments.DeleteIfOrphan(name.Number)
	case cachedir.OldScratch:
		return s.dir.Remove(path)
	}
	lock := s.locks.of(name.Key)
	lock.RLock() // no edit starts, and no commit gives the file an entry
	defer lock.RUnlock()
	if s.table.usesFile(name) {
		return nil
	}
	return s.dir.Remove(path)
}

// expectLate has deleteLate look for a file from now on.
func (s *sweeper) expectLate(path string, name cachedir.Name) {
	s.lateMu.Lock()
	defer s.lateMu.Unlock()
	s.late = append(s.late, lateFile{path, name})
	if len(s.late) > maxLateFiles {
		s.late = s.late[1:]
		s.suspect(0)
	}
}

// deleteLate must be called with no key's lock.
func (s *sweeper) deleteLate() {
	s.lateMu.Lock()
	late := s.late
	s.lateMu.Unlock()
	for _, f := range late {
		if _, err := s.dir.FS.Lstat(f.path); err == nil {
			s.dir.WarnUndeleted(s.deleteIfOrphan(f.path, f.name))
		}
	}
}

// checkBacklog fails if orphans take more than MaxBytes and still cannot be
// deleted. Edits are then refused, so that they do not fill the disk.
func (s *sweeper) checkBacklog() error {
	size := s.undeleted.Load()
	if size == 0 || size <= s.table.stats().MaxBytes {
		return nil
	}
	return s.finish()
}
