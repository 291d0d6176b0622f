package gocacheprog

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// A spool is where an output waits on its way into the cache, and where it
// stays if the cache does not take it, since the build may depend on the put.
//
// It is in the cache's folder. While that is full or cannot be written, it is in
// GOCACHE or else among the temporary files. Nothing is made until a put needs
// it, so a build of hits writes nothing here.
type spool struct {
	fs    vfs.FS
	grace time.Duration

	mu     sync.Mutex
	places []*place // in order of preference
}

// A place is a folder that can hold generations.
type place struct {
	dir     string
	private bool // others can write to its parent
	gen     *generation
}

func newSpool(fsys vfs.FS, cacheDir, goCache string, grace time.Duration) *spool {
	s := &spool{fs: fsys, grace: grace, places: []*place{{dir: cacheDir}}}
	if filepath.IsAbs(goCache) {
		s.places = append(s.places, &place{dir: filepath.Join(goCache, "larder-spool")})
	}
	if temp, err := filepath.Abs(os.TempDir()); err == nil {
		s.places = append(s.places, &place{dir: filepath.Join(temp, fmt.Sprint("larder-spool-", os.Getuid())), private: true})
	}
	return s
}

// create makes a temporary file in one of the places.
func (s *spool) create(p *place) (vfs.File, error) {
	g, err := s.enter(p)
	if err != nil {
		return nil, err
	}
	return g.fs.OpenFile(filepath.Join(g.dir, "tmp-"+rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o444)
}

func (s *spool) enter(p *place) (g *generation, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.gen == nil && p.private {
		_ = s.fs.Mkdir(p.dir, 0o700) // it may be there already
		err = s.checkPrivate(p.dir)
	}
	if p.gen == nil && err == nil {
		p.gen, err = join(vfs.InheritOwner(s.fs, p.dir), p.dir, s.grace)
	}
	return p.gen, err
}

// checkPrivate keeps another user from choosing what the build links.
func (s *spool) checkPrivate(dir string) error {
	info, err := s.fs.Lstat(dir)
	if err == nil && (!info.IsDir() || !isPrivate(info)) {
		return &fs.PathError{Op: "use", Path: dir, Err: fs.ErrPermission}
	}
	return err
}

// sweep removes the generations, in every place, whose grace period is over.
func (s *spool) sweep() error {
	var errs []error
	for _, p := range s.places {
		if !p.private || s.checkPrivate(p.dir) == nil {
			errs = append(errs, sweep(s.fs, p.dir))
		}
	}
	return errors.Join(errs...)
}

// leave starts the grace period of what this process has kept.
func (s *spool) leave() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, p := range s.places {
		if p.gen != nil {
			errs = append(errs, p.gen.leave())
		}
	}
	return errors.Join(errs...)
}
