package derived

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// outputName is that of a build's result in its scratch folder.
const outputName = "out"

// An output is the product of a function given to GetOrBuild: the path of a file or a tree.
type output string

func buildIn(ctx context.Context, fsys vfs.FS, dir string, build func(context.Context, string) error) (product, error) {
	path := filepath.Join(dir, outputName)
	if err := build(ctx, path); err != nil {
		return nil, err
	}
	if _, err := fsys.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, errs.Because(ErrInvalid, "the build function created nothing at its path")
	}
	return output(path), nil
}

func (o output) fill(d *draft) error { return d.readPath(string(o)) }

// deliver puts the content into a temporary file, which lasts as long as its handles.
func (o output) deliver(ctx context.Context, d *directory, r catalog.Record) (*Handle, error) {
	listing, err := tree.Scan(ctx, d.fs, string(o))
	if err != nil {
		return nil, err
	}
	path, sum, err := o.copy(ctx, d, listing)
	if vfs.IsFull(err) {
		path, sum, err = o.move(ctx, d, listing, err)
	}
	if err != nil {
		return nil, err
	}
	b, detach, err := d.blobs.Attach(path, sum)
	if err != nil {
		d.session.RemoveTemp(path)
		return nil, err
	}
	r.Size, r.Digest, r.Mode, r.ModTime = sum.Size, sum.Digest, listing.Mode, listing.ModTime
	r.Times = listing.Times()
	blob := catalog.Blob{File: catalog.File(b.File), Size: b.StoredSize, Checksum: uint64(b.Checksum), Stamp: uint64(b.Stamp)}
	return newUnkeptHandle(d, &catalog.Entry{Record: r, Blob: blob}, func() {
		detach()
		d.session.RemoveTemp(path)
	}), nil
}

func (o output) copy(ctx context.Context, d *directory, listing *tree.Listing) (path string, sum blobs.Sum, err error) {
	perm := fs.FileMode(0o444)
	if isExecutable(listing.Mode) {
		perm = 0o555
	}
	path, err = d.session.MakeTemp(func(path string) error {
		f, err := d.fs.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
		if err != nil {
			return err
		}
		sum, err = blobs.SumOf(func(w io.Writer) error { return listing.Write(ctx, io.MultiWriter(w, f)) })
		return errors.Join(err, f.Close(), d.fs.Chtimes(path, time.Time{}, blobs.Backdated()))
	})
	return path, sum, err
}

// move takes a file itself when there is no room for a copy. It comes second because the file may be
// a hard link to one of the user's. For anything but a file it returns noRoom.
func (o output) move(ctx context.Context, d *directory, listing *tree.Listing, noRoom error) (path string, sum blobs.Sum, err error) {
	if info, err := d.fs.Lstat(string(o)); err != nil || !info.Mode().IsRegular() {
		return "", sum, noRoom
	}
	sum, err = blobs.SumOf(func(w io.Writer) error { return listing.Write(ctx, w) })
	if err != nil {
		return "", sum, err
	}
	path, err = d.session.MakeTemp(func(path string) error { return d.fs.Rename(string(o), path) })
	return path, sum, err
}

// newUnkeptHandle returns a handle on content that the catalog does not know. The last handle on it
// calls free.
func newUnkeptHandle(d *directory, e *catalog.Entry, free func()) *Handle {
	e.SetSaved(time.Now())
	h := newHandle(d, e)
	h.private = newPrivateHold(free)
	return h
}
