package gocacheprog

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
)

func stat(t *testing.T, path string) os.FileInfo {
	t.Helper()
	f, err := os.Open(path) // on Windows, only an open file's identity is read at once
	check.OK(t, err)
	info, err := f.Stat()
	check.OK(t, errors.Join(err, f.Close()))
	return info
}

func wantContent(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: %d bytes, %v; want the %d that were put", path, len(got), err, len(want))
	}
}

func TestSpoolKeepsOneSoundCopy(t *testing.T) {
	s, content := newSpool(vfs.OS, t.TempDir(), "", time.Hour), noise(100_000)
	defer func() { check.OK(t, s.leave()) }()
	keep := func() string {
		d, err := s.receive(int64(len(content)), func(emit func([]byte)) error { emit(content); return nil })
		check.OK(t, errors.Join(err, d.err))
		defer d.discard()
		path, err := d.keep()
		check.OK(t, err)
		wantContent(t, path, content)
		return path
	}
	path := keep()
	if first := stat(t, path); keep() != path || !os.SameFile(first, stat(t, path)) {
		t.Error("a sound file was replaced")
	}
	check.OK(t, os.Chmod(path, 0o666))
	check.OK(t, os.WriteFile(path, make([]byte, len(content)), 0))
	keep() // heals
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
		t.Errorf("the spool holds %v", entries)
	}
}
