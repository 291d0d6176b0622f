package vfs_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func TestReaderReadsByOffset(t *testing.T) {
	dir, content := t.TempDir(), []byte("some content")
	path := filepath.Join(dir, "file")
	if err := os.WriteFile(path, content, 0o666); err != nil {
		t.Fatal(err)
	}
	for name, fsys := range map[string]vfs.FS{"os": vfs.OS, "double": faultfs.New(dir)} {
		t.Run(name, func(t *testing.T) {
			for _, askForFile := range []bool{false, true} {
				var r vfs.Reader
				if size, err := r.Open(fsys, path); err != nil || size != int64(len(content)) {
					t.Fatalf("Open = %d, %v", size, err)
				}
				if askForFile {
					if at, err := r.OS().Seek(0, io.SeekCurrent); at != 0 || err != nil {
						t.Errorf("the file starts at %d, %v", at, err)
					}
					if err := iotest.TestReader(r.OS(), content); err != nil {
						t.Error(err)
					}
				}
				if err := iotest.TestReader(io.NewSectionReader(&r, 0, int64(len(content))), content); err != nil {
					t.Error(err)
				}
				if n, err := r.ReadAt(make([]byte, 100), 5); n != len(content)-5 || !errors.Is(err, io.EOF) {
					t.Errorf("ReadAt past the end = %d, %v", n, err)
				}
				if err := r.Close(); err != nil {
					t.Error(err)
				}
				if _, err := r.ReadAt(make([]byte, 1), 0); !errors.Is(err, fs.ErrClosed) {
					t.Errorf("ReadAt after Close = %v", err)
				}
			}

			var missing, folder vfs.Reader
			if _, err := missing.Open(fsys, path+"x"); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("Open of a missing file = %v", err)
			}
			if _, err := folder.Open(fsys, dir); err != nil {
				t.Errorf("Open of a folder = %v", err)
			}
			if _, err := folder.ReadAt(make([]byte, 1), 0); err == nil {
				t.Error("a folder was read")
			}
			if err := errors.Join(missing.Close(), folder.Close()); err != nil {
				t.Error(err)
			}
		})
	}
}
