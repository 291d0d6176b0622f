package cachedir_test

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
)

func acquire(t *testing.T, path string) (*cachedir.Dir, error) {
	dir := check.Must(cachedir.New(vfs.OS, path, cachedir.Options{Log: warn.New(nil)}))
	t.Cleanup(func() { check.OK(t, dir.Release()) })
	return dir, dir.Acquire()
}

func TestOneOwnerAtATime(t *testing.T) {
	path := t.TempDir()
	first := check.Must(acquire(t, path))
	second, err := acquire(t, path)
	check.Is(t, err, cachedir.ErrLocked)
	check.OK(t, first.Release())
	check.OK(t, second.Acquire())
}

func TestNothingIsDeletedFromAReplacedDirectory(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the open lock file keeps the directory")
	}
	path := filepath.Join(t.TempDir(), "cache")
	old := check.Must(acquire(t, path))
	check.OK(t, os.RemoveAll(path))
	next := check.Must(acquire(t, path))
	check.OK(t, check.Must(next.Create(next.ValueFile("k", 0))).Close())
	check.Is(t, old.Remove(old.ValueFile("k", 0)), cachedir.ErrGone)
	check.Must(os.Stat(next.ValueFile("k", 0)))
}
