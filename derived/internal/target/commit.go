package target

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// Commit puts what is at Temp in place.
func (t *Target) Commit(ctx context.Context) error {
	if t.Stream {
		return t.writeThrough(ctx)
	}
	info, err := t.fs.Lstat(t.Temp)
	if err != nil {
		return err
	}
	if !info.IsDir() {
		return t.moveFile(t.Temp, t.path, info)
	}
	// A rename would take the mounts beneath the folder along.
	if !t.inside && len(t.mounts) == 0 {
		err := platform.Replace(t.fs, t.Temp, t.path)
		if !cannotRename(err) || !t.isFolder(t.path) {
			return err
		}
	}
	if err := t.lockFolder(ctx); err != nil {
		return err
	}
	return t.merge(t.Temp, t.path, info)
}

// cannotRename recognizes a mount point (EBUSY), a folder in a lower layer of
// overlayfs or on another mount (EXDEV), and a parent that is not ours to change.
func cannotRename(err error) bool {
	return errors.Is(err, syscall.EBUSY) || errors.Is(err, syscall.EXDEV) || errors.Is(err, syscall.EROFS) ||
		errors.Is(err, fs.ErrPermission)
}

// maxLockWait bounds the wait for a folder's lock, which the program that
// started this one may hold for a purpose of its own.
const maxLockWait = time.Minute

// lockFolder makes restores into one folder take turns, since each would delete
// the other's work. A folder that cannot be locked is restored all the same.
func (t *Target) lockFolder(ctx context.Context) error {
	if t.lock != nil {
		return nil
	}
	dir, err := vfs.Open(t.fs, t.path)
	if err != nil {
		return nil
	}
	for start := time.Now(); time.Since(start) < maxLockWait; {
		locked, err := dir.TryLock(vfs.Exclusive)
		if locked || err != nil {
			break
		}
		if err := pause(ctx); err != nil {
			return errors.Join(err, dir.Close())
		}
	}
	t.lock = dir
	return nil
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(10 * time.Millisecond):
		return nil
	}
}

// merge gives the folder to, which stays where it is, the entries, time and
// permissions of the folder from, which info describes. It removes from.
func (t *Target) merge(from, to string, info fs.FileInfo) error {
	old, err := t.fs.Lstat(to)
	if err != nil {
		return err
	}
	if err := t.fs.Chmod(from, 0o700); err != nil {
		return err
	}
	if old.Mode()&0o700 != 0o700 {
		_ = t.fs.Chmod(to, old.Mode()|0o700) // if it is another user's, its group may still let us in
	}
	names, err := vfs.Names(t.fs, from)
	if err != nil {
		return err
	}
	slices.Sort(names)
	// One entry that resists does not keep the others from being replaced.
	failure := t.removeAllBut(to, names)
	for _, name := range names {
		failure = cmp.Or(failure, t.move(join(from, name), join(to, name)))
	}
	if failure != nil {
		return failure
	}
	if err := tree.Remove(t.fs, from); err != nil {
		return err
	}
	return t.setAttributes(to, info.Mode()|old.Mode()&(fs.ModeSetgid|fs.ModeSticky), info.ModTime())
}

// removeAllBut removes the entries of dir that are not in the sorted list keep, and returns the
// first failure. What is mounted there is not part of the folder, and stays as it is. So does
// a volume's lost+found.
func (t *Target) removeAllBut(dir string, keep []string) error {
	names, failure := vfs.Names(t.fs, dir)
	for _, name := range names {
		path := join(dir, name)
		_, kept := slices.BinarySearch(keep, name)
		switch {
		case kept || path == t.Temp || t.isMountPoint(path) || name == tree.LostAndFound && t.isMountPoint(dir):
		case t.holdsMount(path):
			failure = cmp.Or(failure, t.removeAllBut(path, nil))
		default:
			failure = cmp.Or(failure, tree.Remove(t.fs, path))
		}
	}
	return failure
}

// move puts one entry of the new tree in place.
func (t *Target) move(from, to string) error {
	info, err := t.fs.Lstat(from)
	if err != nil {
		return err
	}
	if (info.IsDir() || t.isFolder(to)) && !t.holdsMount(to) {
		// If a folder resists, its content may still be ours to replace.
		if err := tree.Remove(t.fs, to); err != nil && (!info.IsDir() || !t.isFolder(to)) {
			return err
		}
	}
	if !info.IsDir() {
		return t.moveFile(from, to, info)
	}
	if !t.isFolder(to) {
		if err := t.fs.Rename(from, to); !cannotRename(err) {
			return err
		}
		if err := t.fs.Mkdir(to, 0o700); err != nil {
			return err
		}
	}
	return t.merge(from, to, info)
}

// moveFile renames a file or a symbolic link or, failing that, copies it.
func (t *Target) moveFile(from, to string, info fs.FileInfo) error {
	err := platform.Overwrite(t.fs, from, to)
	if !cannotRename(err) {
		return err
	}
	// What cannot be removed either is overwritten, but never through a link.
	_ = t.fs.Remove(to)
	if old, statErr := t.fs.Lstat(to); statErr == nil && !old.Mode().IsRegular() {
		return err
	}
	if !info.Mode().IsRegular() {
		link, err := t.fs.Readlink(from)
		if err != nil {
			return err
		}
		return t.fs.Symlink(link, to)
	}
	dst, err := t.overwrite(to)
	if err != nil && t.sameContent(from, to) {
		return nil // a read-only mount may be right already
	} else if err != nil {
		return err
	}
	if err := errors.Join(t.copy(dst, from), dst.Close()); err != nil {
		return err
	}
	if info.Mode()&0o111 != 0 {
		platform.AwaitWriters(vfs.Open(t.fs, to))
	}
	return t.setAttributes(to, info.Mode(), info.ModTime())
}

// overwrite opens a file to be written afresh, even one that an earlier restore has made read-only.
func (t *Target) overwrite(path string) (vfs.File, error) {
	const flag = os.O_WRONLY | os.O_CREATE | os.O_TRUNC
	f, err := t.fs.OpenFile(path, flag, 0o600)
	if errors.Is(err, fs.ErrPermission) && t.fs.Chmod(path, 0o600) == nil {
		return t.fs.OpenFile(path, flag, 0o600)
	}
	return f, err
}

// sameContent reports whether the file at path has the content of the temporary file from.
func (t *Target) sameContent(from, path string) bool {
	old, err := vfs.Open(t.fs, path)
	if err != nil {
		return false
	}
	defer func() { _ = old.Close() }()
	want, got := sha256.New(), sha256.New()
	_, err = io.Copy(got, old)
	return err == nil && t.copy(want, from) == nil && bytes.Equal(got.Sum(nil), want.Sum(nil))
}

// copy writes the content of the temporary file from.
func (t *Target) copy(dst io.Writer, from string) error {
	if err := t.fs.Chmod(from, 0o600); err != nil {
		return err
	}
	src, err := vfs.Open(t.fs, from)
	if err != nil {
		return err
	}
	_, err = io.Copy(dst, src)
	return errors.Join(err, src.Close())
}

// setAttributes sets the mode and time of something that may be another user's, who alone can, or on a read-only mount.
func (t *Target) setAttributes(path string, mode fs.FileMode, modTime time.Time) error {
	for _, err := range []error{t.fs.Chtimes(path, time.Time{}, modTime), t.fs.Chmod(path, mode)} {
		if err != nil && !vfs.IsReadOnly(err) {
			return err
		}
	}
	return nil
}

func (t *Target) isFolder(path string) bool {
	info, err := t.fs.Lstat(path)
	return err == nil && info.IsDir()
}

func (t *Target) isMountPoint(path string) bool { return slices.Contains(t.mounts, path) }

// holdsMount reports whether something is mounted at or beneath path.
func (t *Target) holdsMount(path string) bool {
	return t.isMountPoint(path) || slices.ContainsFunc(t.mounts, func(m string) bool { return strings.HasPrefix(m, join(path, "")) })
}
