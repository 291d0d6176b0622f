package tree

import (
	"archive/tar"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A Layout says how to extract a tree.
type Layout struct {
	Size     int64       // of the stream; the files together may not be larger
	Perm     fs.FileMode // of the root
	ModTime  time.Time   // of every file and folder, unless zero
	ReadOnly bool        // take write permission from the files
}

// Extract creates the folder dir from the archive r. It does not trust the
// archive: it writes nothing outside dir, nothing through a link, and no name
// twice. An archive that [Listing.Write] cannot have made is an error matching
// errs.Corrupt. After any error the caller must remove dir.
func Extract(fsys vfs.FS, dir string, r io.Reader, layout Layout) error {
	if err := fsys.Mkdir(dir, 0o700); err != nil {
		return err
	}
	root, err := fsys.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	x := &extractor{
		root: root, archive: tar.NewReader(r), layout: layout, room: layout.Size,
		folders: []folder{{".", layout.Perm.Perm()}}, open: []string{"."}, buf: make([]byte, 64<<10),
	}
	for {
		h, err := x.archive.Next()
		if err == io.EOF {
			return x.finish()
		}
		if err != nil {
			return errs.Because(errs.Corrupt, "tree: %w", err)
		}
		if err := x.create(h); err != nil {
			return err
		}
	}
}

type extractor struct {
	root    vfs.Root
	archive *tar.Reader
	layout  Layout
	room    int64    // bytes that files may still take; a sparse entry could declare any size
	folders []folder // all so far, parents first
	links   []symlink
	open    []string // the folders from the root down to the last entry
	last    string   // the last entry's name
	buf     []byte
}

type folder struct {
	name string
	perm fs.FileMode
}

type symlink struct{ name, target string }

func (x *extractor) create(h *tar.Header) error {
	name := h.Name
	if h.Typeflag == tar.TypeDir {
		name = strings.TrimSuffix(name, "/")
	}
	depth, ok := x.depthOf(name)
	if !ok {
		return errs.Because(errs.Corrupt, "tree: %q is out of place", h.Name)
	}
	x.open = x.open[:depth+1]
	x.last = name
	perm := fs.FileMode(h.Mode).Perm()
	switch {
	case h.Typeflag == tar.TypeDir:
		x.folders = append(x.folders, folder{name, perm})
		x.open = append(x.open, name)
		return x.root.Mkdir(name, 0o700)
	case h.Typeflag == tar.TypeSymlink && h.Linkname != "":
		x.links = append(x.links, symlink{name, filepath.FromSlash(h.Linkname)})
		return nil
	case h.Typeflag == tar.TypeReg && h.Size <= x.room:
		x.room -= h.Size
		return x.createFile(name, perm)
	}
	return errs.Because(errs.Corrupt, "tree: %q has type %q and size %d", h.Name, h.Typeflag, h.Size)
}

// depthOf returns the index in x.open of name's folder, if name can come next:
// it must follow the last entry in the order of a walk, in a folder that this
// extractor made.
func (x *extractor) depthOf(name string) (depth int, ok bool) {
	if name == "." || name != path.Clean(name) || !filepath.IsLocal(name) || filepath.ToSlash(name) != name {
		return 0, false
	}
	depth = slices.Index(x.open, path.Dir(name))
	return depth, depth >= 0 && slices.Compare(strings.Split(name, "/"), strings.Split(x.last, "/")) > 0
}

func (x *extractor) createFile(name string, perm fs.FileMode) error {
	f, err := x.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if x.layout.ReadOnly {
		perm &^= 0o222
	}
	// The struct hides ReadFrom, which would allocate a buffer for each file.
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, x.archive, x.buf)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errs.Because(errs.Corrupt, "tree: %q is cut short", name)
	}
	if err := errors.Join(err, f.Chmod(perm), f.Close()); err != nil {
		return err
	}
	return x.setTime(name)
}

func (x *extractor) finish() error {
	// Links come last: Windows makes a link to a folder only if the folder is there.
	for _, l := range x.links {
		if err := x.root.Symlink(l.target, l.name); err != nil {
			return err
		}
	}
	// Children go first, since a parent's permissions may shut us out.
	for _, f := range slices.Backward(x.folders) {
		if err := errors.Join(x.setTime(f.name), x.root.Chmod(f.name, f.perm)); err != nil {
			return err
		}
	}
	return nil
}

func (x *extractor) setTime(name string) error {
	if x.layout.ModTime.IsZero() {
		return nil
	}
	return x.root.Chtimes(name, time.Time{}, x.layout.ModTime)
}
