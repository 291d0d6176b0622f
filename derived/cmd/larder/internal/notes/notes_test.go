package notes_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/internal/check"
)

var quiet = slog.New(slog.DiscardHandler)

func TestADigestIsForOnePathInOneFolderWithOneStamp(t *testing.T) {
	dir := t.TempDir()
	n := notes.Open(dir, quiet)
	n.SetDigest("/a", "b/c", 1, [32]byte{7})
	n.Close()
	n = notes.Open(dir, quiet)
	defer n.Close()
	for _, try := range []struct {
		dir, path string
		stamp     stamp.Stamp
		known     bool
	}{{"/a", "b/c", 1, true}, {"/a", "b/c", 2, false}, {"/x", "b/c", 1, false}, {"/ab", "/c", 1, false}} {
		if digest, known := n.Digest(try.dir, try.path, try.stamp); known != try.known || known && digest != [32]byte{7} {
			t.Errorf("%v gives %x, %v", try, digest, known)
		}
	}
}

func TestTheLastRunIsThisFoldersOrElseAnyOthers(t *testing.T) {
	n := notes.Open(t.TempDir(), quiet)
	defer n.Close()
	n.SetLastRun("/a", "main.o", "key a", []byte("a"))
	n.SetLastRun("/b", "main.o", "key b", []byte("b"))
	for dir, want := range map[string]string{"/a": "a", "/b": "b", "/new": "b"} {
		material, _ := n.LastRun(dir, "main.o")
		check.Equal(t, dir, string(material), want)
	}
	_, ok := n.LastRun("/a", "other.o")
	check.Equal(t, "another name is known", ok, false)
}

func TestNotesWorkWithoutTheirFolder(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	check.OK(t, os.WriteFile(file, nil, 0o666))
	n := notes.Open(file, quiet)
	defer n.Close()
	n.SetGenerated("x", "/bin", "state")
	check.Equal(t, "states", n.Generated("x", "/bin")+n.Generated("y", "/bin"), "state")
}
