package session

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// NewTemp returns a path that nobody has used. It creates nothing.
func (s *Session) NewTemp() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.next++
	path := s.lockPath(s.id) + "-" + strconv.FormatUint(s.next, 10)
	s.temps[path] = true
	return path
}

// NewOuterTemp is like NewTemp for a cache whose own disk is full or cannot be written. The path is
// in a private folder under [os.TempDir].
func (s *Session) NewOuterTemp() (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outer == "" {
		// The session's ID is no secret, so the name has random bits of its own.
		dir, err := filepath.Abs(filepath.Join(os.TempDir(), "larder-"+ID(rand.Uint64()).String()))
		if err == nil {
			err = s.fs.Mkdir(dir, 0o700)
		}
		if err != nil {
			return "", err
		}
		s.outer, s.temps[dir] = dir, true
	}
	s.next++
	return filepath.Join(s.outer, strconv.FormatUint(s.next, 10)), nil
}

// NewUsableTemp is NewTemp if the session has been able to join, and otherwise NewOuterTemp.
func (s *Session) NewUsableTemp() string {
	if s.Join() != nil {
		if path, err := s.NewOuterTemp(); err == nil {
			return path
		}
	}
	return s.NewTemp()
}

// MakeTemp has create make something at a temporary path, and returns the path. If that fails in
// the cache's folder, for any reason but damaged content or a closed cache, it tries [os.TempDir].
func (s *Session) MakeTemp(create func(path string) error) (string, error) {
	path := s.NewTemp()
	err := s.Join()
	if err == nil {
		err = create(path)
	}
	if err == nil {
		return path, nil
	}
	s.RemoveTemp(path)
	if errors.Is(err, errs.Corrupt) || errors.Is(err, errs.Closed) {
		return "", err
	}
	path, outerErr := s.NewOuterTemp()
	if outerErr != nil {
		return "", err
	}
	if create(path) != nil {
		s.RemoveTemp(path)
		return "", err
	}
	return path, nil
}

// Create creates a file for writing at a path from [Session.NewTemp].
func (s *Session) Create(path string, perm fs.FileMode) (vfs.File, error) {
	if err := s.Join(); err != nil {
		return nil, err
	}
	return s.create(path, perm)
}

func (s *Session) create(path string, perm fs.FileMode) (f vfs.File, err error) {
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
	// A read-only file system refuses to remove even what is not there.
	if err := tree.Remove(s.fs, path); err != nil && !s.absent(path) {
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
