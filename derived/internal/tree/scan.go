// Package tree turns a file or a folder into one stream of bytes, noticing if
// it changes meanwhile, and turns a folder's stream back into a folder.
//
//	listing, err := tree.Scan(ctx, fsys, "dist")
//	err = listing.Write(ctx, w)
//	err = tree.Extract(fsys, "copy", r, tree.Layout{Size: size, Perm: listing.Mode})
//
// A file's stream is its content. A folder's is a GNU tar archive of what is in
// it, parents first and siblings sorted, with permission bits but no owners or
// times, so that equal trees give equal bytes. [Listing.Times] has the times.
package tree

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// ErrChanged means that a file or folder was not the same from start to end.
var ErrChanged = errs.Sentinel("changed while it was read")

// LostAndFound is the folder that a volume has for the repair of its file system.
const LostAndFound = "lost+found"

// A Listing describes a file, or a folder and all beneath it, at one moment.
type Listing struct {
	Mode    fs.FileMode // of the root: permission bits, and ModeDir for a folder
	ModTime time.Time   // the latest of all
	Size    int64       // of the files together; the stream is no shorter

	fs      vfs.FS
	root    string
	entries []entry       // the root, named "", comes first
	inodes  map[inode]int // the first entry of each file that has several names
}

type inode struct{ device, number uint64 }

type entry struct {
	name    string // relative to the root, with slashes
	mode    fs.FileMode
	size    int64
	modTime time.Time
	target  string // of a symbolic link
	first   int    // the entry that has the content: this one, unless it is a hard link
	stamp   platform.Stamp
	sum     uint32 // of a file's content, once written
}

// Scan lists root. It follows root if that is a symbolic link, but no link
// beneath it. A device, pipe or socket is an error matching errs.Invalid. It leaves out
// what a killed restore has left, and a lost+found that only root can read.
func Scan(ctx context.Context, fsys vfs.FS, root string) (*Listing, error) {
	info, err := fsys.Stat(root)
	if err != nil {
		return nil, err
	}
	l := &Listing{Mode: info.Mode() & (fs.ModeDir | fs.ModePerm), ModTime: info.ModTime(), fs: fsys, root: root}
	if err := l.add(ctx, "", info); isGone(err) {
		return nil, l.changed("")
	} else if err != nil {
		return nil, err
	}
	return l, nil
}

// path returns the path of an entry. It does not clean the root, where ".." may follow a symbolic link.
func (l *Listing) path(name string) string {
	if name == "" {
		return l.root
	}
	return strings.TrimSuffix(l.root, string(filepath.Separator)) + string(filepath.Separator) + filepath.FromSlash(name)
}

func (l *Listing) add(ctx context.Context, name string, info fs.FileInfo) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	e := entry{name: name, mode: info.Mode(), modTime: info.ModTime(), first: len(l.entries), stamp: platform.StampOf(info)}
	var children []fs.DirEntry
	switch e.mode.Type() {
	case 0:
		e.size = info.Size()
		e.first = l.firstName(info)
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
	if e.first == len(l.entries) {
		l.Size += e.size
	}
	l.entries = append(l.entries, e)
	if e.modTime.After(l.ModTime) {
		l.ModTime = e.modTime
	}
	for _, child := range children {
		if tempname.Is(child.Name()) {
			continue
		}
		childName := path.Join(name, child.Name())
		// Not child.Info: on Windows a folder's record of its children lags behind them.
		info, err := l.fs.Lstat(l.path(childName))
		if err == nil {
			err = l.add(ctx, childName, info)
		}
		// What has gone since the folder was read is simply not part of the tree.
		if err != nil && !isGone(err) && (childName != LostAndFound || !errors.Is(err, fs.ErrPermission)) {
			return err
		}
	}
	return nil
}

// firstName returns the index of the first entry for the file that is being added.
func (l *Listing) firstName(info fs.FileInfo) int {
	id, shared := sharedInode(info)
	if !shared {
		return len(l.entries)
	}
	if first, seen := l.inodes[id]; seen {
		return first
	}
	if l.inodes == nil {
		l.inodes = make(map[inode]int)
	}
	l.inodes[id] = len(l.entries)
	return len(l.entries)
}

// Links returns the text of each symbolic link.
func (l *Listing) Links() (texts []string) {
	for _, e := range l.entries {
		if e.target != "" {
			texts = append(texts, e.target)
		}
	}
	return texts
}

// WrittenSince compares l with an earlier listing of its root, which may be nil. It reports whether
// any file, link or empty folder is still as it was. If so, it also returns the outermost
// names that hold nothing of that kind: all that has been written since.
func (l *Listing) WrittenSince(earlier *Listing) (names []string, partial bool) {
	if earlier == nil {
		return nil, false
	}
	stamps := make(map[string]platform.Stamp, len(earlier.entries))
	for _, e := range earlier.entries {
		stamps[e.name] = e.stamp
	}
	holdsOld := make(map[string]bool)
	for i, e := range l.entries {
		isLeaf := i == len(l.entries)-1 || parent(l.entries[i+1].name) != e.name
		if !isLeaf || stamps[e.name] != e.stamp {
			continue
		}
		for name := e.name; !holdsOld[name]; name = parent(name) {
			holdsOld[name] = true
		}
	}
	for _, e := range l.entries {
		if !holdsOld[e.name] && holdsOld[parent(e.name)] {
			names = append(names, e.name)
		}
	}
	return names, holdsOld[""]
}

// HasNamesOf reports whether l has every name that an earlier listing has.
func (l *Listing) HasNamesOf(earlier *Listing) bool {
	rest := earlier.entries
	for _, e := range l.entries {
		if len(rest) > 0 && rest[0].name == e.name {
			rest = rest[1:]
		}
	}
	return len(rest) == 0
}

// parent returns the name of an entry's folder. The root is its own.
func parent(name string) string { return name[:max(0, strings.LastIndexByte(name, '/'))] }

// Unchanged returns [ErrChanged] if a new Scan would find other names or stamps.
func (l *Listing) Unchanged(ctx context.Context) error {
	return l.rescan(ctx, func(was, now entry) bool { return was.stamp == now.stamp })
}

// rescan returns ErrChanged for the first entry that has come, has gone or is not the same.
func (l *Listing) rescan(ctx context.Context, same func(was, now entry) bool) error {
	again, err := Scan(ctx, l.fs, l.root)
	if isGone(err) {
		return l.changed("")
	} else if err != nil {
		return err
	}
	was, now := l.entries, again.entries
	for ; len(was) > 0 && len(now) > 0 && was[0].name == now[0].name; was, now = was[1:], now[1:] {
		if !same(was[0], now[0]) {
			return l.changed(was[0].name)
		}
	}
	switch {
	case len(was) > 0 && (len(now) == 0 || precedes(was[0].name, now[0].name)):
		return l.changed(was[0].name)
	case len(now) > 0:
		return l.changed(now[0].name)
	}
	return nil
}

// precedes reports whether a walk comes to the name a before the name b.
func precedes(a, b string) bool {
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return a[i] == '/' || b[i] != '/' && a[i] < b[i]
		}
	}
	return len(a) < len(b)
}

func (l *Listing) changed(name string) error { return errs.Because(ErrChanged, "%q", l.path(name)) }

func isGone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) }
