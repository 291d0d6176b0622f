// Package fileremote shares a derived cache through a folder that several
// machines or users can reach, such as one on NFS, SMB or a CI volume.
//
//	remote, err := fileremote.New("/mnt/builds/larder")
//	...
//	cache, err := derived.Open(localDir, derived.Options{Remote: remote})
//
// Each stream is one file, named by its key, which appears whole by a rename.
// No locks are used. Files get the folder's own read and write permissions,
// whatever the umask, so a folder that a group can write is shared by the group.
// Nothing is ever deleted: remove old files from a daily job.
package fileremote

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A Remote is a derived.Remote in a folder. It is safe for concurrent use.
type Remote struct {
	fs  vfs.FS
	dir string
}

// New returns a Remote that keeps its streams in dir, which the first Put makes
// if need be. It does no I/O. Its errors match [io/fs.ErrInvalid].
func New(dir string) (*Remote, error) {
	if dir == "" {
		return nil, errs.Wrap("fileremote", "new", "", errs.Because(errs.Invalid, "dir is empty"))
	}
	abs, err := filepath.Abs(dir)
	if err != nil {
		return nil, errs.Wrap("fileremote", "new", dir, errs.Because(errs.Invalid, "%w", err))
	}
	return &Remote{vfs.OS, abs}, nil
}

// String returns the folder's absolute path.
func (r *Remote) String() string { return r.dir }

// Get opens the stream stored under key. If the folder lacks it, the error
// matches [io/fs.ErrNotExist].
func (r *Remote) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	path, err := r.path(ctx, key)
	if err != nil {
		return nil, wrap("get", err)
	}
	f, err := vfs.Open(r.fs, path)
	if err != nil {
		return nil, wrap("get", err)
	}
	return f, nil
}

// Has reports whether a stream is stored under key.
func (r *Remote) Has(ctx context.Context, key string) (bool, error) {
	path, err := r.path(ctx, key)
	if err == nil {
		_, err = r.fs.Stat(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, wrap("has", err)
}

// Put stores body under key.
func (r *Remote) Put(ctx context.Context, key string, body *io.SectionReader) error {
	path, err := r.path(ctx, key)
	if err == nil {
		err = r.put(ctx, path, io.NewSectionReader(body, 0, body.Size()))
	}
	if vfs.IsFull(err) || errors.Is(err, syscall.EROFS) {
		err = errs.Because(fs.ErrPermission, "%w", err) // trying again would not help
	}
	return wrap("put", err)
}

func (r *Remote) put(ctx context.Context, path string, body io.Reader) error {
	temp := filepath.Join(r.dir, "tmp-"+rand.Text())
	var f vfs.File
	err := vfs.InFolder(r.fs, r.dir, func() (err error) {
		f, err = vfs.Create(r.fs, temp)
		return err
	})
	if err != nil {
		return err
	}
	if folder, err := r.fs.Stat(r.dir); err == nil {
		_ = f.Chmod(folder.Mode().Perm() & 0o666) // some shares have no permissions to set
	}
	_, err = io.Copy(f, body)
	err = errors.Join(err, f.Close(), ctx.Err())
	if err == nil {
		err = r.fs.Rename(temp, path)
	}
	if err != nil {
		_ = r.fs.Remove(temp) // failing that, it goes with the old streams
	}
	return err
}

func (r *Remote) path(ctx context.Context, key string) (string, error) {
	if key == "." || !filepath.IsLocal(key) || strings.ContainsAny(key, `/\`) {
		return "", errs.Because(errs.Invalid, "the key %.80q is not a file's name", key)
	}
	return filepath.Join(r.dir, key), ctx.Err()
}

func wrap(op string, err error) error { return errs.Wrap("fileremote", op, "", err) }
