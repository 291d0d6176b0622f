package derived

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// Restore puts a copy of the object at path, with the permission bits that it was saved with, and
// creates missing parent folders. Nothing done to the copy affects the cache, though where the
// file system can clone, they share blocks until then.
//
// The copy is made beside path under a name that starts with ".larder-", verified, and renamed, so
// path shows the old thing or the whole new one, and after an error the old one. A file replaces a
// file or a symbolic link, but not a folder. A tree replaces anything, including a folder and all
// that is in it; only Linux and macOS can do that without path being absent for a moment. If path
// ends in a slash it names a folder, and a symbolic link there is followed.
// The copy is not synced, and a kill can leave it behind under its temporary name.
//
// Some paths cannot be renamed: a mount point or a folder that holds one, a folder in a lower layer
// of overlayfs, or one whose parent cannot be written. Their content is replaced instead, once the
// copy is verified, and that is not atomic. A device or a named pipe, or a link to one, is written
// to; a tree goes there as its archive. A mount beneath path that the tree lacks is left alone.
//
// A folder that is replaced keeps its owner, group and setgid bit, as far as this user may set them.
//
// A path inside the cache is [ErrInvalid]. So is a folder that holds the cache or the working
// directory, except for a working directory that is empty.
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
	layout, err := h.layout(opts)
	if err != nil {
		return err
	}
	scratch := d.session.NewUsableTemp()
	defer d.session.Forget(scratch)
	t, err := target.Prepare(ctx, d.fs, path, target.Options{
		Tree: e.Mode.IsDir(), Cache: d.root, Scratch: scratch,
		Exempt: d.session.Dir(), // a build's scratch folder is the one place in the cache that is the user's
	})
	if err != nil {
		return err
	}
	defer func() { d.warn("derived: cannot remove a temporary file", t.Close()) }()
	layout.Replaces = t.OldFolder
	if t.Stream {
		err = h.unpackFile(ctx, t.Temp, tree.Layout{Perm: 0o600})
	} else {
		err = h.unpack(ctx, t.Temp, layout)
	}
	if err != nil {
		return err
	}
	return t.Commit(ctx)
}

// layout returns the times that opts ask for.
func (h *Handle) layout(opts RestoreOptions) (layout tree.Layout, err error) {
	if !opts.KeepModTime {
		return layout, nil
	}
	layout.ModTime = h.entry.ModTime
	layout.Times = h.entry.Times // which only an entry that is fresh from its build has
	if h.entry.Mode.IsDir() && layout.Times == nil {
		err = h.dir.view(func(v *catalog.View) error {
			layout.Times = v.Times(h.entry.ID)
			return nil
		})
	}
	return layout, err
}

// unpack creates path as a verified copy of the object. The caller removes it after an error.
func (h *Handle) unpack(ctx context.Context, path string, layout tree.Layout) error {
	layout.Size, layout.Perm = h.entry.Size, h.entry.Mode.Perm()
	if h.entry.Mode.IsDir() {
		return h.unpackTree(ctx, path, layout)
	}
	return h.unpackFile(ctx, path, layout)
}

func (h *Handle) unpackFile(ctx context.Context, path string, layout tree.Layout) error {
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
	if isExecutable(layout.Perm) {
		platform.AwaitWriters(vfs.Open(h.dir.fs, path))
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
