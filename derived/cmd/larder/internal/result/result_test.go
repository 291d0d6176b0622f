package result_test

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/result"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
)

var header = result.Header{IgnoresStdin: true, Dirs: []string{"/a", "/b"}}

func sample(t *testing.T) []byte {
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	check.OK(t, os.WriteFile(file, []byte("content"), 0o666))
	var data bytes.Buffer
	w := result.NewWriter(&data, header)
	check.OK(t, w.AddContent(t.Context(), "folder", check.Must(tree.Scan(t.Context(), vfs.OS, dir)), false))
	check.OK(t, w.AddLink("link", "there"))
	check.OK(t, w.AddContent(t.Context(), "file", check.Must(tree.Scan(t.Context(), vfs.OS, file)), true))
	check.OK(t, w.Finish(strings.NewReader("log")))
	return data.Bytes()
}

func TestWhatIsWrittenIsReadBack(t *testing.T) {
	data := sample(t)
	r := check.Must(result.NewReader(bytes.NewReader(data), 100))
	check.Equal(t, "header", r.Header, header)
	var entries []result.Entry
	var log strings.Builder
	check.OK(t, r.Read(func(e result.Entry) error {
		entries = append(entries, e)
		return nil
	}, &log))
	folder, link, file := entries[0], entries[1], entries[2]
	check.Equal(t, "types", []fs.FileMode{folder.Mode.Type(), link.Mode.Type(), file.Mode.Type()}, []fs.FileMode{fs.ModeDir, fs.ModeSymlink, 0})
	check.Equal(t, "linked", []bool{folder.Linked, file.Linked}, []bool{false, true})
	check.Equal(t, "texts", []string{folder.Path, link.Link, string(data[file.Offset:][:file.Size]), log.String()}, []string{"folder", "there", "content", "log"})
}

func TestAResultOfAnotherLengthIsAnError(t *testing.T) {
	data := sample(t)
	for length := range len(data) + 2 {
		r, err := result.NewReader(bytes.NewReader(append(data, 0)[:length]), int64(length))
		if err == nil {
			err = r.Read(func(result.Entry) error { return nil }, io.Discard)
		}
		if (err == nil) != (length == len(data)) {
			t.Fatalf("%d of %d bytes: %v", length, len(data), err)
		}
	}
}
