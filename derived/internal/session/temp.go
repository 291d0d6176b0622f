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
	"strings"

	"github.com/larder/larder/derived/internal/platform"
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
	err = platform.InSharedFolder(s.fs, s.dir, func() error {
		f, err = s.fs.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
		return err
	})
	return f, err
}

// HasRoom reports false if the cache's disk is too full for a file of this size.
func (s *Session) HasRoom(size int64) bool {
	path := s.NewTemp()
	defer s.RemoveTemp(path)
	f, err := s.Create(path, 0o600)
	if err == nil {
		err = errors.Join(f.Allocate(size), f.Close())
	}
	return !vfs.IsFull(err)
}

// CreateOuter creates a file for reading and writing at a path from [Session.NewOuterTemp].
func (s *Session) CreateOuter() (vfs.File, error) {
	path, err := s.NewOuterTemp()
	if err != nil {
		return nil, err
	}
	return vfs.Create(s.fs, path)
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

// foreignPrefix begins the name of what a session has left and only its user can delete: a folder that
// a build made as root, say. With that name it no longer counts as abandoned, which would have every
// Open tidy.
const foreignPrefix = "foreign-"

// Clear deletes paths from [Session.Abandoned], and returns how many have gone. It sets aside what this
// user may not delete, and tries again what others have set aside.
func (s *Session) Clear(paths []string) (deleted int64, err error) {
	names, err := vfs.Names(s.fs, s.dir)
	for _, name := range names {
		if strings.HasPrefix(name, foreignPrefix) && tree.Remove(s.fs, filepath.Join(s.dir, name)) == nil {
			deleted++
		}
	}
	for _, path := range paths {
		removeErr := tree.Remove(s.fs, path)
		switch {
		case removeErr == nil:
			deleted++
		case errors.Is(removeErr, fs.ErrPermission):
			_ = s.fs.Rename(path, filepath.Join(s.dir, foreignPrefix+filepath.Base(path))) // or else it stays as it is
		default:
			err = errors.Join(err, removeErr)
		}
	}
	return deleted, err
}
