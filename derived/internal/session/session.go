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
// The file gets its name only once it is locked, and probes take shared locks,
// so nobody mistakes a new session for a dead one, or a probe for a sign of life.
package session

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// An ID names a session. It is random.
type ID uint64

// String returns the name of the session's lock file.
func (id ID) String() string {
	return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(id)))
}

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

	lockMu  sync.Mutex
	lock    vfs.File // nil until Join
	refusal error    // why it may not join

	mu    sync.Mutex
	next  uint64
	temps map[string]bool // handed out and not yet removed
	outer string          // the folder of NewOuterTemp, once it is made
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

// Join makes the session alive, unless it has joined already.
func (s *Session) Join() error {
	s.lockMu.Lock()
	defer s.lockMu.Unlock()
	return s.joinLocked()
}

// Refuse has Join fail from now on. It is for a session whose lock the others could not see.
func (s *Session) Refuse(cause error) {
	s.lockMu.Lock()
	defer s.lockMu.Unlock()
	s.refusal = cause
}

// Rejoin is like Join, but also makes the session alive again if someone has deleted its file.
func (s *Session) Rejoin() error {
	s.lockMu.Lock()
	defer s.lockMu.Unlock()
	if s.lock != nil && s.Missing(s.id.String()) {
		_ = s.lock.Close() // nobody can see it any more
		s.lock = nil
	}
	return s.joinLocked()
}

func (s *Session) joinLocked() (err error) {
	if s.refusal != nil {
		return s.refusal
	}
	// Until the rename, another process may take the file for a dead session's and delete it.
	const tries = 8
	for try := 0; s.lock == nil && try < tries; try++ {
		s.lock, err = s.createLock()
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return err
}

func (s *Session) createLock() (vfs.File, error) {
	temp := s.NewTemp()
	defer s.Forget(temp)
	f, err := s.create(temp, 0o666)
	if err != nil {
		return nil, err
	}
	err = f.Lock(vfs.Exclusive)
	if err == nil {
		err = s.fs.Rename(temp, s.lockPath(s.id))
	}
	if err != nil {
		_, _ = f.Close(), s.fs.Remove(temp) // or else the next Open removes it
		return nil, err
	}
	return f, nil
}

// Leave ends the session for good, and deletes its lock file.
func (s *Session) Leave() error { return s.end(s.RemoveTemp) }

// Abandon is like Leave, but leaves the file behind as a kill would. That tells the next session that
// there is something to clear up.
func (s *Session) Abandon() error { return s.end(func(string) {}) }

func (s *Session) end(remove func(path string)) error {
	s.lockMu.Lock()
	lock := s.lock
	s.lock, s.refusal = nil, errs.Closed
	s.lockMu.Unlock()
	if lock == nil {
		return nil
	}
	remove(s.lockPath(s.id))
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

// Abandoned returns the paths of the files whose sessions have ended.
func (s *Session) Abandoned() (paths []string, err error) {
	owners, err := s.List()
	for owner, files := range owners {
		alive, aliveErr := s.Alive(owner)
		err = errors.Join(err, aliveErr)
		if !alive {
			// It may have left in good order since the listing.
			paths = append(paths, slices.DeleteFunc(files, s.absent)...)
		}
	}
	return paths, err
}

// IsLockFile reports whether a path from [Session.List] is that of a lock file.
func (s *Session) IsLockFile(path string) bool { return !strings.Contains(filepath.Base(path), "-") }

// Missing reports whether the folder certainly has nothing of this name.
func (s *Session) Missing(name string) bool { return s.absent(filepath.Join(s.dir, name)) }

func (s *Session) absent(path string) bool {
	_, err := s.fs.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}
