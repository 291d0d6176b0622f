// Package tree turns a file or a folder into one stream of bytes, noticing if
// it changes meanwhile, and turns a folder's stream back into a folder.
//
// A file's stream is its content. A folder's is a GNU tar archive of what is in
// it, parents first and siblings sorted, with permission bits but no owners or
// times, so that equal trees give equal bytes.
package tree

import (
	"archive/tar"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// ErrChanged means that a file or folder was not the same from start to end.
var ErrChanged = errs.Sentinel("changed while it was read")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Listing describes a file, or a folder and all beneath it, at one moment.
type Listing struct {
	Mode    fs.FileMode // of the root: permission bits, and ModeDir for a folder
	ModTime time.Time   // the latest of all
	Size    int64       // of the files together; the stream is no shorter

	fs      vfs.FS
	root    string
	entries []entry // the root, named "", comes first
}

type entry struct {
	name   string // relative to the root, with slashes
	mode   fs.FileMode
	size   int64
	target string // of a symbolic link
	stamp  platform.Stamp
	sum    uint32 // of a file's content, once written
}

// Scan lists root. It follows root if that is a symbolic link, but no link
// beneath it. A device, pipe or socket is an error matching errs.Invalid.
func Scan(ctx context.Context, fsys vfs.FS, root string) (*Listing, error) {
	info, err := fsys.Stat(root)
	if err != nil {
		return nil, err
	}
	l := &Listing{Mode: info.Mode() & (fs.ModeDir | fs.ModePerm), ModTime: info.ModTime(), fs: fsys, root: root}
	if err := l.add(ctx, "", info); err != nil {
		return nil, vanished(err)
	}
	return l, nil
}

// path returns the path of an entry. It does not clean the root, where ".." may follow a symbolic link.
func (l *Listing) path(name string) string {
	if name == "" {
		return l.root
	}
	return l.root + string(filepath.Separator) + filepath.FromSlash(name)
}

func (l *Listing) add(ctx context.Context, name string, info fs.FileInfo) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	e := entry{name: name, mode: info.Mode(), stamp: platform.StampOf(info)}
	var children []fs.DirEntry
	switch e.mode.Type() {
	case 0:
		e.size = info.Size()
	case fs.ModeSymlink:
		e.target, err = l.fs.Readlink(l.path(name))
	case fs.ModeDir:
		children, err = l.fs.ReadDir(l.path(name))
		slices.SortFunc(children, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	default:
		err = errs.Because(errs.Invalid, "%q is not a file, a folder or a symbolic link", l.path(name))
	}
	if err != nil {
		return err
	}
	l.entries = append(l.entries, e)
	l.Size += e.size
	if info.ModTime().After(l.ModTime) {
		l.ModTime = info.ModTime()
	}
	for _, child := range children {
		childName := path.Join(name, child.Name())
		// Not child.Info: on Windows a folder's record of its children lags behind them.
		info, err := l.fs.Lstat(l.path(childName))
		if err != nil {
			return err
		}
		if err := l.add(ctx, childName, info); err != nil {
			return err
		}
	}
	return nil
}

// Write writes the stream to w. It returns [ErrChanged] unless the stream shows
// the root as it was at Scan and still is.
func (l *Listing) Write(ctx context.Context, w io.Writer) error {
	buf := make([]byte, 64<<10)
	var err error
	if l.Mode.IsDir() {
		err = l.archive(ctx, w, buf)
	} else {
		l.entries[0].sum, err = l.copyFile(ctx, w, l.entries[0], buf)
	}
	if err != nil {
		return err
	}
	// Read everything again: a write through a mapping, or within one tick of a
	// coarse clock, leaves the stamp as it was.
	for _, e := range l.entries {
		if e.size == 0 {
			continue
		}
		sum, err := l.copyFile(ctx, io.Discard, e, buf)
		if err != nil {
			return err
		}
		if sum != e.sum {
			return l.changed(e)
		}
	}
	return l.Unchanged(ctx)
}

// Unchanged returns [ErrChanged] if a new Scan would find other names or stamps.
func (l *Listing) Unchanged(ctx context.Context) error {
	now, err := Scan(ctx, l.fs, l.root)
	if err != nil {
		return vanished(err)
	}
	if !slices.EqualFunc(l.entries, now.entries, func(a, b entry) bool { a.sum = 0; return a == b }) {
		return l.changed(l.entries[0])
	}
	return nil
}

func (l *Listing) archive(ctx context.Context, w io.Writer, buf []byte) error {
	tw := tar.NewWriter(w)
	for i := 1; i < len(l.entries); i++ {
		e := &l.entries[i]
		h := &tar.Header{Format: tar.FormatGNU, Typeflag: tar.TypeReg, Name: e.name, Mode: int64(e.mode.Perm()), Size: e.size}
		switch e.mode.Type() {
		case fs.ModeDir:
			h.Typeflag, h.Name = tar.TypeDir, e.name+"/"
		case fs.ModeSymlink:
			h.Typeflag, h.Linkname, h.Mode = tar.TypeSymlink, filepath.ToSlash(e.target), 0o777
		}
		err := tw.WriteHeader(h)
		if err == nil && e.mode.IsRegular() {
			e.sum, err = l.copyFile(ctx, tw, *e, buf)
		}
		if err != nil {
			return err
		}
	}
	return tw.Close()
}

// copyFile copies exactly e.size bytes and returns their checksum.
func (l *Listing) copyFile(ctx context.Context, w io.Writer, e entry, buf []byte) (sum uint32, err error) {
	// O_NONBLOCK keeps a pipe that has taken the file's place from blocking the open.
	f, err := l.fs.OpenFile(l.path(e.name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return 0, vanished(err)
	}
	defer func() { _ = f.Close() }()
	for left := e.size; ; {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		n, err := f.Read(buf)
		left -= int64(n)
		switch {
		case errors.Is(err, io.EOF) && left == 0:
			return sum, nil
		case errors.Is(err, io.EOF) || left < 0 || errors.Is(err, syscall.EISDIR):
			return 0, l.changed(e)
		case err != nil:
			return 0, err
		}
		sum = crc32.Update(sum, castagnoli, buf[:n])
		if _, err := w.Write(buf[:n]); err != nil {
			return 0, err
		}
	}
}

func (l *Listing) changed(e entry) error { return errs.Because(ErrChanged, "%q", l.path(e.name)) }

// vanished turns the absence of something just seen into ErrChanged.
func vanished(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return errs.Because(ErrChanged, "%s", err.Error())
	}
	return err
}
