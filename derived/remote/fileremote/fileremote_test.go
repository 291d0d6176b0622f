package fileremote

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func put(t *testing.T, r *Remote, key, text string) error {
	return r.Put(t.Context(), key, io.NewSectionReader(strings.NewReader(text), 0, int64(len(text))))
}

func get(t *testing.T, r *Remote, key string) (string, error) {
	body, err := r.Get(t.Context(), key)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(body)
	return string(text), errors.Join(err, body.Close())
}

func TestGetReturnsTheLastPut(t *testing.T) {
	r := check.Must(New(filepath.Join(t.TempDir(), "not", "yet")))
	_, err := get(t, r, "k")
	check.Is(t, err, fs.ErrNotExist)
	check.Equal(t, "there before", check.Must(r.Has(t.Context(), "k")), false)
	for _, text := range []string{"first", ""} {
		check.OK(t, put(t, r, "k", text))
		check.Equal(t, "stream", check.Must(get(t, r, "k")), text)
		check.Equal(t, "there", check.Must(r.Has(t.Context(), "k")), true)
	}
}

func TestFilesAreAsOpenAsTheirFolder(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("permissions are inherited there")
	}
	for folder, want := range map[fs.FileMode]fs.FileMode{0o770: 0o660, 0o700: 0o600, 0o755: 0o644} {
		dir := t.TempDir()
		check.OK(t, os.Chmod(dir, folder))
		check.OK(t, put(t, check.Must(New(dir)), "k", "v"))
		check.Equal(t, "mode", check.Must(os.Stat(filepath.Join(dir, "k"))).Mode(), want)
	}
}

func TestAFailedPutLeavesTheOldStream(t *testing.T) {
	dir := t.TempDir()
	sound := check.Must(New(dir))
	for n := 1; ; n++ {
		check.OK(t, put(t, sound, "k", "old"))
		fsys := faultfs.New(dir)
		reached := fsys.FailNth(n)
		want := "new"
		if put(t, &Remote{fsys, dir}, "k", "new") != nil {
			want = "old"
		}
		check.Equal(t, "stream", check.Must(get(t, sound, "k")), want)
		check.Equal(t, "files", check.Must(vfs.Names(vfs.OS, dir)), []string{"k"})
		if !reached() {
			return
		}
	}
}

func TestNamesThatLeaveTheFolderAreRefused(t *testing.T) {
	_, err := New("")
	check.Is(t, err, fs.ErrInvalid)
	r := check.Must(New(t.TempDir()))
	for _, key := range []string{"", ".", "..", "../k", "a/b", `a\b`} {
		check.Is(t, put(t, r, key, "v"), fs.ErrInvalid)
	}
}
