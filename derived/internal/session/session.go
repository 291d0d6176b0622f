// Package session tells which of a directory's open caches are still alive, and
// gives each its temporary files.
//
//	s := session.New(fsys, dir, log)
//	err := s.Join()
//	path := s.NewTemp()
//	defer s.RemoveTemp(path)
//
// A session holds a lock on the file dir/ID, which the system drops when the
// process ends. Its leases, its claims and its temporary files dir/ID-N count
// only while that lock is held, so one descriptor stands for them all.
//
// Callers join and probe only under a lock that all processes share. Nobody can
// therefore see a file between its creation and its locking, or mistake
// another's probe for a sign of life.
package session

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// An ID names a session. It is random.
type ID uint64

// String returns the name of the session's lock file.
func (id ID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Owner returns the session to which a name in the folder belongs.
func Owner(name string) (ID, bool) {
	text, _, _ := strings.Cut(name, "-")
	id, err := strconv.ParseUint(text, 16, 64)
	return ID(id), err == nil && len(text) == 16
}

// A Session is one open cache, as the others see it. It is safe for concurrent use.
type Session struct {
	id  ID
	fs  vfs.FS
	dir string
	log *warn.Logger

	lockMu sync.Mutex
	lock   vfs.File // nil until Join

	mu    sync.Mutex
	next  uint64
	temps map[string]bool // handed out and not yet removed
}

// New returns a session that has not joined yet. It does no I/O.
func New(fsys vfs.FS, dir string, log *warn.Logger) *Session {
	return &Session{id: ID(rand.Uint64()), fs: fsys, dir: dir, log: log, temps: make(map[string]bool)}
}

// ID returns the session's own ID.
func (s *Session) ID() ID { return s.id }

// Dir returns the folder that all sessions share.
func (s *Session) Dir() string { return s.dir }

func (s *Session) lockPath(id ID) string { return filepath.Join(s.dir, id.String()) }

// Join makes the session alive: at first, and again if someone has deleted its file.
func (s *Session) Join() error {
	s.lockMu.Lock()
	defer s.lockMu.Unlock()
	path := s.lockPath(s.id)
	if s.lock != nil {
		if _, err := s.fs.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		_ = s.lock.Close() // nobody can see it any more
		s.lock = nil
	}
	f, err := s.Create(path, 0o666)
	if err != nil {
		return err
	}
	if err := f.Lock(vfs.Exclusive); err != nil {
		return errors.Join(err, f.Close(), s.fs.Remove(path))
	}
	s.lock = f
	return nil
}

// Leave ends the session and deletes its lock file.
func (s *Session) Leave() error {
	s.lockMu.Lock()
	lock := s.lock
	s.lock = nil
	s.lockMu.Unlock()
	if lock == nil {
		return nil
	}
	s.RemoveTemp(s.lockPath(s.id))
	return errors.Join(lock.Unlock(), lock.Close())
}

// Alive reports whether a session's cache is still open. With an error it
// reports true, which is the safe answer.
func (s *Session) Alive(id ID) (bool, error) {
	if id == s.id {
		return true, nil
	}
	f, err := vfs.Open(s.fs, s.lockPath(id))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return true, err
	}
	defer func() { _ = f.Close() }()
	free, err := f.TryLock(vfs.Shared)
	if free {
		_ = f.Unlock() // Close does it too, though on Windows not at once
	}
	return !free, err
}

// List returns the paths of all sessions' files, by their owners.
func (s *Session) List() (map[ID][]string, error) {
	names, err := vfs.Names(s.fs, s.dir)
	paths := make(map[ID][]string)
	for _, name := range names {
		if owner, ok := Owner(name); ok {
			paths[owner] = append(paths[owner], filepath.Join(s.dir, name))
		}
	}
	return paths, err
}

// Missing reports whether the folder certainly has nothing of this name.
func (s *Session) Missing(name string) bool {
	_, err := s.fs.Lstat(filepath.Join(s.dir, name))
	return errors.Is(err, fs.ErrNotExist)
}

// NewTemp returns a path that nobody has used. It creates nothing.
func (s *Session) NewTemp() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	path := s.lockPath(s.id) + "-" + strconv.FormatUint(s.next, 10)
	s.temps[path] = true
	return path
}

// Create creates a file for writing at a path from [Session.NewTemp].
func (s *Session) Create(path string, perm fs.FileMode) (f vfs.File, err error) {
	err = vfs.InFolder(s.fs, s.dir, func() error {
		f, err = s.fs.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
		return err
	})
	return f, err
}

// Forget notes that a temporary file has been renamed away.
func (s *Session) Forget(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.temps, path)
}

// RemoveTemp deletes whatever is at a path from [Session.NewTemp], and logs a
// failure. The caller holds no lock that the log's handler could need.
func (s *Session) RemoveTemp(path string) {
	if err := tree.Remove(s.fs, path); err != nil {
		s.log.Once("derived: cannot remove a temporary file", err)
		return
	}
	s.Forget(path)
}

// RemoveTemps deletes all of the session's temporary files.
func (s *Session) RemoveTemps() {
	s.mu.Lock()
	paths := slices.Collect(maps.Keys(s.temps))
	s.mu.Unlock()
	for _, path := range paths {
		s.RemoveTemp(path)
	}
}
