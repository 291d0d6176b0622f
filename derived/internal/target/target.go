// Package target puts a new file or folder in the place of whatever a path names.
//
//	t, err := target.Prepare(ctx, fsys, "dist", target.Options{Tree: true})
//	defer t.Close()
//	err = create(t.Temp) // and verify it
//	err = t.Commit(ctx)
//
// Commit is one rename wherever that is possible. Where the path cannot be
// renamed, as a mount point cannot, it replaces the content instead, and a
// device or a pipe it writes to. Nothing at the path changes before Commit.
package target

import (
	"cmp"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// Options describe what is coming, and what must not be harmed.
type Options struct {
	Tree bool // a folder is coming, not a file
	Link bool // a symbolic link is coming, not a file
	// Follow makes a symbolic link at the path stay, and what it leads to be replaced.
	Follow bool

	// Cache is a folder that must be neither replaced nor written to, except beneath Exempt.
	Cache, Exempt string
	// Scratch is an unused path, for when nothing can be created near the target.
	// If it is empty or of no use, the system's temporary folder serves.
	Scratch string
}

// A Target is a path that is about to be replaced.
type Target struct {
	// Temp is where the caller must create the new thing. It does not exist yet.
	Temp string
	// Stream means that the path is a device or a pipe. Temp must then be a file,
	// which for a tree holds its archive.
	Stream bool
	// OldFolder describes the folder that is there now, or is nil.
	OldFolder fs.FileInfo

	fs      vfs.FS
	path    string
	scratch string   // the private folder that holds Temp, if there is one
	inside  bool     // Temp is in the folder at path
	mounts  []string // the mount points at or beneath path, spelt as path is
	lock    vfs.File // on the folder at path, while its content is being replaced
}

// Prepare checks that path may be replaced, and creates its missing parent
// folders. A path that ends in a separator names a folder, so a symbolic link
// there is followed. Unless Prepare fails, the caller must call Close.
func Prepare(ctx context.Context, fsys vfs.FS, path string, opts Options) (*Target, error) {
	t := &Target{fs: fsys, path: trimSeparators(path)}
	if t.path != path && !opts.Tree {
		return nil, errs.Because(errs.Invalid, "%q names a folder, and the object is a file: add the file's name", path)
	}
	if t.path != path || opts.Follow {
		hops := linkChain(fsys, t.path)
		t.path = hops[len(hops)-1]
	}
	// Split, unlike Dir, leaves a ".." after a symbolic link for the system to resolve.
	parent, base := filepath.Split(t.path)
	old, err := fsys.Lstat(t.path)
	exists := err == nil
	isDir := exists && old.IsDir()
	dir := cmp.Or(parent, ".")
	holdsWorkingDir := isDir && Contains(fsys, t.path, ".")
	switch {
	case isDir && !opts.Tree:
		return nil, errs.Because(errs.Invalid, "%q is a folder, and the object is a file", path)
	case isDir && Contains(fsys, t.path, opts.Cache):
		return nil, errs.Because(errs.Invalid, "%q contains the cache", path)
	case holdsWorkingDir && !isEmpty(fsys, t.path):
		return nil, errs.Because(errs.Invalid, "%q is or contains the working directory, and is not empty: a restore would delete all that is in it", path)
	case !holdsWorkingDir && (base == "" || base == "." || base == ".."):
		return nil, errs.Because(errs.Invalid, "the path %q does not end in a name", t.path)
	case Contains(fsys, opts.Cache, dir) && !Contains(fsys, opts.Exempt, dir):
		return nil, errs.Because(errs.Invalid, "%q is inside the cache", path)
	}

	name := tempname.New()
	t.Temp = parent + name
	if isDir {
		t.OldFolder, t.mounts = old, mountsUnder(fsys, t.path)
	}
	switch {
	case !exists:
		err = fsys.MkdirAll(dir, 0o777)
	case !opts.Link && isStream(fsys, t.path, old):
		t.Stream = true
		err = t.useScratch(opts.Scratch, name)
	case isDir && (holdsWorkingDir || t.isMountPoint(t.path) || !canWrite(dir)):
		t.Temp, t.inside = join(t.path, name), true
		err = t.lockFolder(ctx)
	case !canWrite(dir) && old.Mode().IsRegular() && !opts.Tree:
		err = t.useScratch(opts.Scratch, name)
	}
	if err != nil {
		return nil, err
	}
	return t, nil
}

// isEmpty reports whether a folder holds nothing that a restore would remove.
func isEmpty(fsys vfs.FS, dir string) bool {
	names, err := vfs.Names(fsys, dir)
	return err == nil && !slices.ContainsFunc(names, func(name string) bool { return name != tree.LostAndFound })
}

// useScratch moves Temp to a folder that no other user can read.
func (t *Target) useScratch(dir, name string) (err error) {
	if dir == "" || t.fs.Mkdir(dir, 0o700) != nil {
		dir = filepath.Join(os.TempDir(), name)
		err = t.fs.Mkdir(dir, 0o700)
	}
	t.scratch, t.Temp = dir, join(dir, name)
	return err
}

// Close removes what is left at Temp: the new thing before Commit, and the old one after it.
func (t *Target) Close() error {
	remove := tree.Remove
	if t.OldFolder != nil {
		remove = tree.RemoveLarge
	}
	err := remove(t.fs, cmp.Or(t.scratch, t.Temp))
	if t.lock != nil {
		_ = t.lock.Unlock() // a child that is being forked may share the descriptor
		_ = t.lock.Close()
	}
	return err
}

// Contains reports whether dir is a folder, and path is that folder or lies beneath it. It
// compares identities, since names hide links, mounts and differences of case.
func Contains(fsys vfs.FS, dir, path string) bool {
	if dir == "" || path == "" {
		return false
	}
	outer, err := fsys.Stat(dir)
	if err != nil || !outer.IsDir() {
		return false
	}
	var last fs.FileInfo
	for {
		info, err := fsys.Stat(path)
		switch {
		case err != nil && last == nil && filepath.Dir(path) != path:
			path = filepath.Dir(path) // it does not exist yet
			continue
		case err != nil || last != nil && os.SameFile(info, last):
			return false
		case os.SameFile(info, outer):
			return true
		}
		last, path = info, join(path, "..")
	}
}

// maxLinks is how many symbolic links in a row Linux follows.
const maxLinks = 40

// linkChain returns path and each path that a symbolic link leads on to from there.
func linkChain(fsys vfs.FS, path string) []string {
	hops := []string{path}
	for range maxLinks {
		next, err := fsys.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(next) {
			parent, _ := filepath.Split(path)
			next = parent + next
		}
		path = trimSeparators(next)
		hops = append(hops, path)
	}
	return hops
}

func trimSeparators(path string) string {
	return strings.TrimRightFunc(path, func(r rune) bool { return r == '/' || r == filepath.Separator })
}

// join does not clean dir, where ".." may follow a symbolic link.
func join(dir, name string) string { return dir + string(filepath.Separator) + name }
