package derived

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// Restore puts a copy of the object at path, with the permission bits that it was saved with, and
// creates missing parent folders. Nothing done to the copy affects the cache, though where the
// file system can clone, they share blocks until then.
//
// The copy is made beside path under a name that starts with ".larder-", verified, and renamed, so
// path shows the old thing or the whole new one, and after an error the old one. A file replaces a
// file or a symbolic link, but not a folder. A tree replaces anything, including a folder and all
// that is in it; only Linux and macOS can do that without path being absent for a moment.
// The copy is not synced, and a kill can leave it behind under its temporary name.
//
// A path inside the cache, or a folder that holds the cache or the working directory, is [ErrInvalid].
func (h *Handle) Restore(ctx context.Context, path string, opts RestoreOptions) error {
	own, err := h.duplicate()
	if err == nil {
		defer own.release()
		err = own.restore(ctx, path, opts)
	}
	return h.fail("restore", err)
}

// duplicate keeps the lease for a long call, so that a racing Close neither waits for the call
// nor pulls the file from under it.
func (h *Handle) duplicate() (*Handle, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.usableLocked(); err != nil {
		return nil, err
	}
	return h.clone(), nil
}

func (h *Handle) restore(ctx context.Context, path string, opts RestoreOptions) error {
	d, e := h.dir, h.entry
	if err := d.life.ready(ctx); err != nil {
		return err
	}
	// Split, unlike Dir, leaves a ".." after a symbolic link for the system to resolve.
	path = strings.TrimRightFunc(path, func(r rune) bool { return r == '/' || r == filepath.Separator })
	parent, base := filepath.Split(path)
	if base == "" || base == "." || base == ".." {
		return errs.Because(ErrInvalid, "the path %q does not end in a name", path)
	}
	if info, err := d.fs.Lstat(path); err == nil && info.IsDir() {
		if !e.Mode.IsDir() {
			return errs.Because(ErrInvalid, "%q is a folder, and the object is a file", path)
		}
		if contains(d.fs, path, d.root) || contains(d.fs, path, ".") {
			return errs.Because(ErrInvalid, "%q contains the cache or the working directory", path)
		}
	}
	// A build's scratch folder is the one place in the cache that is the user's.
	if contains(d.fs, d.root, cmp.Or(parent, ".")) && !contains(d.fs, d.session.Dir(), cmp.Or(parent, ".")) {
		return errs.Because(ErrInvalid, "%q is inside the cache", path)
	}
	if err := d.fs.MkdirAll(cmp.Or(parent, "."), 0o777); err != nil {
		return err
	}

	var layout tree.Layout
	if opts.KeepModTime {
		layout.ModTime = e.ModTime
	}
	temp := parent + ".larder-" + rand.Text()
	defer func() { d.warn("derived: cannot remove a temporary file", tree.Remove(d.fs, temp)) }()
	if err := h.unpack(ctx, temp, layout); err != nil {
		return err
	}
	if e.Mode.IsDir() {
		return platform.Replace(d.fs, temp, path)
	}
	return platform.Overwrite(d.fs, temp, path)
}

// contains reports whether dir is a folder, and path is that folder or lies beneath it. It
// compares identities, since names hide links, mounts and differences of case.
func contains(fsys vfs.FS, dir, path string) bool {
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
		last, path = info, path+string(filepath.Separator)+".."
	}
}

// unpack creates path as a verified copy of the object. The caller removes it after an error.
func (h *Handle) unpack(ctx context.Context, path string, layout tree.Layout) error {
	layout.Size, layout.Perm = h.entry.Size, h.entry.Mode.Perm()
	if h.entry.Mode.IsDir() {
		return h.unpackTree(ctx, path, layout)
	}
	dst, err := h.dir.blobs.Copy(path, blobOf(h.entry), h.dir.life.stop(ctx))
	if dst == nil {
		return err
	}
	if layout.ReadOnly {
		layout.Perm = layout.Perm&^0o222 | 0o400
	}
	if err := errors.Join(err, dst.Chmod(layout.Perm), dst.Close()); err != nil {
		return err
	}
	if layout.ModTime.IsZero() {
		layout.ModTime = time.Now() // a clone may have brought the blob's time along
	}
	return h.dir.fs.Chtimes(path, time.Time{}, layout.ModTime)
}

func (h *Handle) unpackTree(ctx context.Context, path string, layout tree.Layout) error {
	src, err := h.dir.blobs.Open(blobOf(h.entry))
	if err != nil {
		return err
	}
	defer func() { _ = src.Close() }()
	r := h.dir.life.stop(ctx).Reader(src)
	err = tree.Extract(h.dir.fs, path, r, layout)
	// Damage may have caused that error, so the checksum has the last word.
	_, verdict := io.Copy(io.Discard, r)
	return cmp.Or(verdict, err)
}
