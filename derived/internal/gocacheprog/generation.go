package gocacheprog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/larder/larder/internal/vfs"
)

// Spools come in generations, one for each period as long as the grace:
//
//	DIR/gocacheprog/v1/START_UID_GRACE/       a spool
//	DIR/gocacheprog/v1/START_UID_GRACE.lock   empty; its time is the last join or leave
//
// A process uses the generation of the period in which it first needs one, and holds a
// shared lock on it until it ends. Anybody may remove a generation once nobody
// holds the lock and its time is GRACE old. So builds that follow each other
// share one copy of an output, and a busy cache still loses its old ones. UID is
// there because only a file's owner may set its time.
//
// The lock file is made before its folder and removed after it, so no crash
// leaves a folder that a sweep would not find.

const lockSuffix = ".lock"

func generationsDir(cacheDir string) string { return filepath.Join(cacheDir, "gocacheprog", "v1") }

// A generation is one process's hold on a spool.
type generation struct {
	fs   vfs.FS
	dir  string
	lock vfs.File
}

func join(fsys vfs.FS, cacheDir string, grace time.Duration) (*generation, error) {
	parent := generationsDir(cacheDir)
	if err := fsys.MkdirAll(parent, 0o777); err != nil {
		return nil, err
	}
	start := time.Now().UTC().Truncate(grace).Format("20060102T150405Z")
	g := &generation{fs: fsys}
	// A sweep that holds the lock may have been stopped, so the next name is tried instead of waiting.
	for ; g.lock == nil; start += "+" {
		g.dir = filepath.Join(parent, fmt.Sprintf("%s_%d_%s", start, os.Getuid(), grace))
		var err error
		g.lock, err = lockShared(fsys, g.dir+lockSuffix)
		if err != nil {
			return nil, err
		}
	}
	if err := errors.Join(g.restartGrace(), fsys.MkdirAll(g.dir, 0o777)); err != nil {
		return nil, errors.Join(err, g.lock.Close())
	}
	return g, nil
}

// lockShared creates and locks a lock file. It returns nil if a sweep holds
// the file or has removed it.
func lockShared(fsys vfs.FS, path string) (vfs.File, error) {
	lock, err := fsys.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	held, err := lock.TryLock(vfs.Shared)
	if held {
		held, err = stillThere(fsys, lock)
	}
	if !held {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// leave starts the grace period.
func (g *generation) leave() error { return errors.Join(g.restartGrace(), g.lock.Close()) }

func (g *generation) restartGrace() error {
	now := time.Now()
	return g.fs.Chtimes(g.lock.Name(), now, now)
}

// stillThere reports whether a file that has just been locked still has its
// name. A sweep may have removed it between the open and the lock.
func stillThere(fsys vfs.FS, lock vfs.File) (bool, error) {
	opened, err := lock.Stat()
	if err != nil {
		return false, err
	}
	err = vfs.StillAt(fsys, lock.Name(), opened)
	return err == nil, unlessMissing(err)
}

// Sweep removes the spools in a cache's folder whose grace period is over.
// [Serve] does so by itself.
func Sweep(cacheDir string) error { return sweep(vfs.OS, cacheDir) }

func sweep(fsys vfs.FS, cacheDir string) error {
	parent := generationsDir(cacheDir)
	entries, err := fsys.ReadDir(parent)
	if err != nil {
		return unlessMissing(err)
	}
	var errs []error
	for _, entry := range entries {
		name, isLock := strings.CutSuffix(entry.Name(), lockSuffix)
		grace, err := time.ParseDuration(name[strings.LastIndexByte(name, '_')+1:])
		if !isLock || err != nil {
			continue
		}
		// Another user's generation may be theirs alone to remove.
		err = removeExpired(fsys, filepath.Join(parent, name), grace)
		if !vfs.IsReadOnly(err) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func removeExpired(fsys vfs.FS, dir string, grace time.Duration) (err error) {
	lock, err := fsys.OpenFile(dir+lockSuffix, os.O_RDWR, 0)
	if err != nil {
		return unlessMissing(err)
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	if free, err := lock.TryLock(vfs.Exclusive); !free {
		return err
	}
	if there, err := stillThere(fsys, lock); !there {
		return err
	}
	info, err := lock.Stat()
	if err != nil || time.Since(info.ModTime()) < grace {
		return err
	}
	if err := fsys.RemoveAll(dir); err != nil {
		return err
	}
	return fsys.Remove(lock.Name())
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
