package target_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func create(t *testing.T, dir string, names ...string) {
	for _, name := range names {
		path := filepath.Join(dir, name)
		check.OK(t, os.MkdirAll(filepath.Dir(path), 0o777))
		check.OK(t, os.WriteFile(path, nil, 0o666))
	}
}

func filesIn(t *testing.T, dir string) (names []string) {
	check.OK(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// replace puts a folder with these files at path.
func replace(t *testing.T, fsys vfs.FS, path string, names ...string) error {
	place, err := target.Prepare(t.Context(), fsys, path, target.Options{Tree: true})
	if err != nil {
		return err
	}
	defer func() { check.OK(t, place.Close()) }()
	create(t, place.Temp, names...)
	return place.Commit(t.Context())
}

func TestNothingChangesWithoutACommit(t *testing.T) {
	dir := t.TempDir()
	create(t, dir, "dist/old")
	place := check.Must(target.Prepare(t.Context(), vfs.OS, filepath.Join(dir, "dist"), target.Options{Tree: true}))
	check.Equal(t, "the name is known for temporary", tempname.Is(filepath.Base(place.Temp)), true)
	create(t, place.Temp, "new")
	check.OK(t, place.Close())
	check.Equal(t, "files", filesIn(t, dir), []string{"dist/old"})
}

func TestAFolderIsReplacedEvenIfNothingCanBeRenamed(t *testing.T) {
	for _, refusal := range []error{nil, syscall.EBUSY, syscall.EXDEV, fs.ErrPermission} {
		dir := t.TempDir()
		create(t, dir, "dist/stale", "dist/a/was a folder", "dist/b", "dist/c/stale")
		fsys := faultfs.New(dir)
		fsys.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Rename {
				return refusal
			}
			return nil
		})
		check.OK(t, replace(t, fsys, filepath.Join(dir, "dist"), "a", "b/was a file", "c/new"))
		check.Equal(t, "files", filesIn(t, dir), []string{"dist/a", "dist/b/was a file", "dist/c/new"})
	}
}

func TestAnEntryThatResistsDoesNotKeepTheOthersStale(t *testing.T) {
	dir := t.TempDir()
	create(t, dir, "dist/stuck", "dist/stale", "dist/unwanted")
	fsys := faultfs.New(dir)
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Rename || filepath.Base(path) == "stuck" {
			return syscall.EBUSY
		}
		return nil
	})
	check.Is(t, replace(t, fsys, filepath.Join(dir, "dist"), "new"), syscall.EBUSY)
	check.Equal(t, "files", filesIn(t, dir), []string{"dist/new", "dist/stuck"})
}

func TestTheWorkingDirectoryIsFilledOnlyIfItIsEmpty(t *testing.T) {
	for _, absolute := range []bool{false, true} {
		path := t.TempDir()
		t.Chdir(path)
		if !absolute {
			path = "."
		}
		check.OK(t, replace(t, vfs.OS, path, "a/b"))
		check.Is(t, replace(t, vfs.OS, path, "c"), errs.Invalid)
		check.Is(t, replace(t, vfs.OS, "..", "c"), errs.Invalid)
		check.Equal(t, "files", filesIn(t, "."), []string{"a/b"})
	}
}
