package derived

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
)

// A session is one open Cache, as the others see it. It holds a lock on the file tmp/ID, which
// the system drops when the process ends. Its leases and claims in the index, and its temporary
// files tmp/ID-N, count only while that lock is held, so one descriptor stands for them all.
//
// The file is created and probed only inside transactions. Nobody can therefore see it between
// its creation and its locking, or mistake another's probe for life.
type session struct {
	id   sessionID
	dir  string
	lock vfs.File // guarded by Cache.mu

	mu    sync.Mutex // a leaf
	next  uint64
	temps map[string]bool // handed out and not yet removed
}

type sessionID uint64

func (id sessionID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// ownerOf returns the session that a name in tmp belongs to.
func ownerOf(name string) (sessionID, bool) {
	text, _, _ := strings.Cut(name, "-")
	id, err := strconv.ParseUint(text, 16, 64)
	return sessionID(id), err == nil && len(text) == 16
}

func newSession(dir string) *session {
	return &session{id: sessionID(rand.Uint64()), dir: dir, temps: make(map[string]bool)}
}

func (s *session) lockPath(id sessionID) string { return filepath.Join(s.dir, id.String()) }

// join makes the session alive: at first, and again if someone has deleted its file.
func (t *txn) join() error {
	c, s := t.c, t.c.session
	if s.lock != nil {
		if _, err := c.fs.Lstat(s.lockPath(s.id)); !errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		_ = s.lock.Close() // nobody can see it any more
		s.lock = nil
	}
	f, err := c.createTemp(s.lockPath(s.id), 0o666)
	if err != nil {
		return err
	}
	if err := f.Lock(vfs.Exclusive); err != nil {
		return errors.Join(err, f.Close(), c.fs.Remove(f.Name()))
	}
	s.lock = f
	return nil
}

// alive reports whether a session's Cache is still open. In doubt it is.
func (t *txn) alive(id sessionID) bool {
	if id == t.c.session.id {
		return true
	}
	alive, known := t.liveness[id]
	if known {
		return alive
	}
	f, err := vfs.Open(t.c.fs, t.c.session.lockPath(id))
	if err == nil {
		var free bool
		if free, err = f.TryLock(vfs.Shared); free {
			_ = f.Unlock() // Close does it too, though on Windows not at once
		}
		alive = !free
		_ = f.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.c.surviveLocked("derived: cannot tell whether another process is alive", err)
		alive = true
	}
	if t.liveness == nil {
		t.liveness = make(map[sessionID]bool)
	}
	t.liveness[id] = alive
	return alive
}

// newTemp returns a path that nobody has used. Close removes what is still there.
func (s *session) newTemp() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	path := s.lockPath(s.id) + "-" + strconv.FormatUint(s.next, 10)
	s.temps[path] = true
	return path
}

// forget notes that nothing is at path any more.
func (s *session) forget(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.temps, path)
}

func (s *session) leftovers() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.temps))
}

func (c *Cache) createTemp(path string, perm fs.FileMode) (f vfs.File, err error) {
	err = c.inFolder(filepath.Dir(path), func() error {
		f, err = c.fs.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
		return err
	})
	return f, err
}

func (c *Cache) removeTemp(path string) {
	if err := tree.Remove(c.fs, path); err != nil {
		c.survive("derived: cannot remove a temporary file", err)
		return
	}
	c.session.forget(path)
}

// inFolder runs create, which puts something into dir, and makes dir only if that proves necessary.
func (c *Cache) inFolder(dir string, create func() error) error {
	if err := create(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := c.fs.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	return create()
}
