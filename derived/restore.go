package derived

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
)

// copyStep is how much the kernel copies between looks at the context.
const copyStep = 32 << 20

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
		err = h.c.restore(ctx, h.content, path, opts)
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
	return h.c.share(h), nil
}

func (c *Cache) restore(ctx context.Context, x content, path string, opts RestoreOptions) error {
	if err := c.ready(ctx); err != nil {
		return err
	}
	// Split, unlike Dir, leaves a ".." after a symbolic link for the system to resolve.
	path = strings.TrimRightFunc(path, func(r rune) bool { return r == '/' || r == filepath.Separator })
	parent, base := filepath.Split(path)
	if base == "" || base == "." || base == ".." {
		return errs.Because(ErrInvalid, "the path %q does not end in a name", path)
	}
	if info, err := os.Lstat(path); err == nil && info.IsDir() {
		if !x.Mode.IsDir() {
			return errs.Because(ErrInvalid, "%q is a folder, and the object is a file", path)
		}
		if contains(path, c.root) || contains(path, ".") {
			return errs.Because(ErrInvalid, "%q contains the cache or the working directory", path)
		}
	}
	// A build's scratch folder is the one place in the cache that is the user's.
	if contains(c.root, cmp.Or(parent, ".")) && !contains(c.session.dir, cmp.Or(parent, ".")) {
		return errs.Because(ErrInvalid, "%q is inside the cache", path)
	}
	if err := os.MkdirAll(cmp.Or(parent, "."), 0o777); err != nil {
		return err
	}

	var layout tree.Layout
	if opts.KeepModTime {
		layout.ModTime = x.ModTime
	}
	temp := parent + ".larder-" + rand.Text()
	defer func() { c.survive("derived: cannot remove a temporary file", tree.Remove(c.fs, temp)) }()
	if err := c.unpack(ctx, x, temp, layout); err != nil {
		return err
	}
	if x.Mode.IsDir() {
		return platform.Replace(temp, path)
	}
	return c.rename(temp, path)
}

// contains reports whether dir is a folder, and path is that folder or lies beneath it. It
// compares identities, since names hide links, mounts and differences of case.
func contains(dir, path string) bool {
	outer, err := os.Stat(dir)
	if err != nil || !outer.IsDir() {
		return false
	}
	var last os.FileInfo
	for {
		info, err := os.Stat(path)
		switch {
		case err != nil && last == nil && filepath.Dir(path) != path:
			path = filepath.Dir(path) // it does not exist yet
			continue
		case err != nil || last != nil && os.SameFile(info, last):
			return false
		case os.SameFile(info, outer):
			return true
		}
		last, path = info, path+separator+".."
	}
}

// unpack creates path as a verified copy of x. The caller removes it after an error.
func (c *Cache) unpack(ctx context.Context, x content, path string, layout tree.Layout) error {
	src, err := c.openLeased(x)
	if err != nil {
		return err
	}
	defer func() { _ = src.Close() }()
	layout.Size, layout.Perm = x.Size, x.Mode.Perm()
	if x.Mode.IsDir() {
		r := c.cancellable(ctx, newVerifier(x, src))
		err := tree.Extract(c.fs, path, r, layout)
		// The digest has the last word, also on an error that damage may have caused.
		_, verdict := io.Copy(io.Discard, r)
		return cmp.Or(verdict, err)
	}

	dst, err := c.copyFile(ctx, x, path, src)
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
	return c.fs.Chtimes(path, time.Time{}, layout.ModTime)
}

// copyFile creates path with x's content, and returns it open unless it could not be created.
func (c *Cache) copyFile(ctx context.Context, x content, path string, src *plainFile) (*os.File, error) {
	if x.storage == Compressed {
		dst, err := platform.Create(path)
		if err != nil {
			return nil, err
		}
		return dst, c.pour(ctx, dst, x, src)
	}
	dst, cloned, err := platform.Clone(path, src.file.OS())
	if err != nil {
		return nil, err
	}
	for left := x.Size; left > 0 && !cloned; left -= copyStep {
		if err := c.ready(ctx); err != nil {
			return dst, err
		}
		// Between two os.Files this is copy_file_range.
		if _, err := io.CopyN(dst, src.file.OS(), min(left, copyStep)); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return dst, err
		}
	}
	// It is the copy that is verified, so nothing can change between the check and the use.
	if info, err := dst.Stat(); err != nil {
		return dst, err
	} else if info.Size() != x.Size {
		return dst, errAltered
	}
	return dst, c.pour(ctx, io.Discard, x, io.NewSectionReader(dst, 0, x.Size))
}
