package tree

import (
	"archive/tar"
	"bufio"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A Layout says how to extract a tree.
type Layout struct {
	Size     int64       // of the stream; the files together may not be larger
	Perm     fs.FileMode // of the root
	ModTime  time.Time   // of every entry, so that none is older than another; zero means now
	Times    []byte      // from [Listing.Times], if each entry is to have its own; ModTime must be the listing's
	ReadOnly bool        // take write permission from the files

	// Replaces, if set, is the folder whose place the tree is to take. As far as this user may,
	// the root gets its owner, its group and its setgid bit. Its permissions are still Perm.
	Replaces fs.FileInfo
}

// Extract creates the folder dir from the archive r. It does not trust the
// archive: it writes nothing outside dir, nothing through a link, and no name
// twice. An archive that [Listing.Write] cannot have made is an error matching
// errs.Corrupt. After any error the caller must remove dir. It may read r beyond
// the archive's end.
func Extract(fsys vfs.FS, dir string, r io.Reader, layout Layout) error {
	if err := fsys.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if layout.Replaces != nil {
		adoptGroup(fsys, dir, layout.Replaces)
	}
	info, err := fsys.Lstat(dir)
	if err != nil {
		return err
	}
	root, err := fsys.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	direct := openDirect(root)
	defer direct.close()
	if layout.ModTime.IsZero() {
		layout.ModTime = time.Now()
	}
	r = bufio.NewReaderSize(r, int(min(layout.Size, 64<<10))) // or each entry would cost three reads
	x := &extractor{
		root: root, direct: direct, archive: tar.NewReader(r), readOnly: layout.ReadOnly, room: layout.Size,
		times: timeReader{layout.Times, layout.ModTime}, inherited: info.Mode() & fs.ModeSetgid,
		writer: newFileWriter(root, direct, layout.Size), files: make(map[string]node), open: []string{"."},
	}
	x.folders = []node{{name: ".", perm: layout.Perm.Perm(), modTime: x.times.next()}}
	err = x.readAll()
	if err := cmp.Or(err, x.writer.close()); err != nil {
		return err
	}
	if err := x.finish(); err != nil {
		return err
	}
	if layout.Replaces != nil {
		adoptOwner(fsys, dir, layout.Replaces) // last, since the owner could meddle with the extraction
	}
	return nil
}

type extractor struct {
	root      vfs.Root
	direct    direct
	archive   *tar.Reader
	times     timeReader
	writer    *fileWriter
	readOnly  bool
	inherited fs.FileMode // the setgid bit, by which a shared folder passes its group on
	room      int64       // bytes that files may still take; a sparse entry could declare any size

	folders   []node          // all so far, parents first
	files     map[string]node // all so far: what a hard link may name
	hardLinks []node
	symlinks  []node
	open      []string // the folders from the root down to the last entry
	last      string   // the last entry's name
}

// A node is an entry to be created.
type node struct {
	name    string
	perm    fs.FileMode
	modTime time.Time
	target  string // of a link
}

func (x *extractor) readAll() error {
	for {
		h, err := x.archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return errs.Because(errs.Corrupt, "tree: %w", err)
		}
		err = x.create(h)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return errs.Because(errs.Corrupt, "tree: %q is cut short", h.Name)
		}
		if err != nil {
			return err
		}
	}
}

func (x *extractor) create(h *tar.Header) error {
	n := node{name: h.Name, perm: fs.FileMode(h.Mode).Perm(), modTime: x.times.next(), target: h.Linkname}
	if h.Typeflag == tar.TypeDir {
		n.name = strings.TrimSuffix(n.name, "/")
	}
	depth, ok := x.depthOf(n.name)
	if !ok {
		return errs.Because(errs.Corrupt, "tree: %q is out of place", h.Name)
	}
	x.open = x.open[:depth+1]
	x.last = n.name
	_, linksToFile := x.files[n.target]
	switch {
	case h.Typeflag == tar.TypeDir:
		x.folders = append(x.folders, n)
		x.open = append(x.open, n.name)
		if x.direct.mkdir(n.name) {
			return nil
		}
		return x.root.Mkdir(n.name, 0o700)
	case h.Typeflag == tar.TypeSymlink && n.target != "":
		x.symlinks = append(x.symlinks, n)
		return nil
	case h.Typeflag == tar.TypeLink && linksToFile:
		x.hardLinks = append(x.hardLinks, n)
		return nil
	case h.Typeflag == tar.TypeReg && h.Size <= x.room:
		x.room -= h.Size
		if x.readOnly {
			n.perm &^= 0o222
		}
		x.files[n.name] = n
		return x.writer.add(n, x.archive, h.Size)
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
	return depth, depth >= 0 && precedes(x.last, name)
}

// finish runs once all files are written.
func (x *extractor) finish() error {
	for _, n := range x.hardLinks {
		if err := x.link(n); err != nil {
			return err
		}
	}
	// Symbolic links come last: Windows makes a link to a folder only if the folder is there.
	for _, n := range x.symlinks {
		if err := x.root.Symlink(filepath.FromSlash(n.target), n.name); err != nil {
			return err
		}
		_ = x.root.Lchtimes(n.name, n.modTime) // not every file system keeps a time for a link
	}
	// Children go first if a parent's permissions may shut us out. Otherwise any order will do.
	if slices.ContainsFunc(x.folders, func(n node) bool { return n.perm&0o500 != 0o500 }) {
		return x.setAttributes(x.folders)
	}
	var group errgroup.Group
	for part := range slices.Chunk(x.folders, max(batchFiles, len(x.folders)/maxBatches)) {
		group.Go(func() error { return x.setAttributes(part) })
	}
	return group.Wait()
}

// setAttributes gives folders their times and permissions, the last one first.
func (x *extractor) setAttributes(folders []node) error {
	for _, n := range slices.Backward(folders) {
		if x.direct.setAttributes(n, n.perm|x.inherited) {
			continue
		}
		err := errors.Join(x.root.Chtimes(n.name, time.Time{}, n.modTime), x.root.Chmod(n.name, n.perm|x.inherited))
		if err != nil {
			return err
		}
	}
	return nil
}

// link makes a hard link or, on a file system that has none, a copy.
func (x *extractor) link(n node) error {
	if x.root.Link(n.target, n.name) == nil {
		return nil
	}
	src, err := x.root.OpenFile(n.target, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = src.Close() }()
	file := x.files[n.target]
	file.name = n.name
	return createFile(x.root, file, src)
}
