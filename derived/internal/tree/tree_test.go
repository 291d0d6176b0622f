package tree_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

func file(name string) tar.Header {
	return tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o6755, Size: 1}
}

func dir(name string) tar.Header { return tar.Header{Typeflag: tar.TypeDir, Name: name, Mode: 0o755} }

func link(name, target string) tar.Header {
	return tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target}
}

func archiveOf(t testing.TB, headers ...tar.Header) []byte {
	var b bytes.Buffer
	tw := tar.NewWriter(&b)
	for _, h := range headers {
		check.OK(t, tw.WriteHeader(&h))
		_, err := tw.Write(make([]byte, h.Size))
		check.OK(t, err)
	}
	check.OK(t, tw.Close())
	return b.Bytes()
}

var illFormed = map[string][]tar.Header{
	"parent":           {file("../x")},
	"parent by a turn": {dir("a/"), file("a/../../x")},
	"the root":         {dir("./")},
	"through a link":   {link("a", ".."), file("a/x")},
	"over a link":      {link("a", "../x"), file("a")},
	"folder over link": {link("a", ".."), dir("a/"), file("a/x")},
	"twice":            {file("a"), file("a")},
	"without a folder": {file("a/x")},
	"hard link":        {{Typeflag: tar.TypeLink, Name: "a", Linkname: "../x"}},
	"link to nothing":  {link("a", "")},
	"pipe":             {{Typeflag: tar.TypeFifo, Name: "a"}},
}

// extractAndInspect fails the test if Extract reaches outside its folder, sets a special
// permission bit or writes more than the archive's size.
func extractAndInspect(t *testing.T, parent string, archive []byte) error {
	root := filepath.Join(parent, "root")
	defer func() { check.OK(t, tree.Remove(vfs.OS, root)) }()
	err := tree.Extract(vfs.OS, root, bytes.NewReader(archive), tree.Layout{Size: int64(len(archive)), Perm: 0o755})
	siblings, listErr := os.ReadDir(parent)
	check.OK(t, listErr)
	if len(siblings) != 1 {
		t.Errorf("wrote outside the root: %v", siblings)
	}
	var written int64
	_ = filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			written += info.Size()
			if info.Mode() != info.Mode().Perm() || written > int64(len(archive)) {
				t.Errorf("%s is %v, and %d bytes are written", path, info.Mode(), written)
			}
		}
		return nil
	})
	return err
}

func TestExtractRefusesIllFormedArchives(t *testing.T) {
	parent := t.TempDir()
	good := archiveOf(t, dir("a/"), file("a/x"), file("a.txt"))
	check.OK(t, extractAndInspect(t, parent, good))
	archives := map[string][]byte{"absolute": archiveOf(t, file(filepath.ToSlash(parent)+"/x")), "cut short": good[:1024], "junk": []byte("junk")}
	for name, headers := range illFormed {
		archives[name] = archiveOf(t, headers...)
	}
	for name, archive := range archives {
		if err := extractAndInspect(t, parent, archive); !errors.Is(err, errs.Corrupt) {
			t.Errorf("%s: got %v, want damage", name, err)
		}
	}
	if err := tree.Extract(vfs.OS, filepath.Join(parent, "small"), bytes.NewReader(good), tree.Layout{Size: 1}); !errors.Is(err, errs.Corrupt) {
		t.Errorf("files beyond Layout.Size: got %v, want damage", err)
	}
}

func TestRemoveTakesASealedTreeDeeperThanAPath(t *testing.T) {
	var headers []tar.Header
	for name := ""; len(name) < 5000; {
		name += strings.Repeat("n", 200) + "/"
		headers = append(headers, tar.Header{Typeflag: tar.TypeDir, Name: name})
	}
	check.OK(t, extractAndInspect(t, t.TempDir(), archiveOf(t, headers...)))
}

func FuzzExtract(f *testing.F) {
	f.Add(archiveOf(f, dir("a/"), file("a/x"), link("b", "a")))
	for _, headers := range illFormed {
		f.Add(archiveOf(f, headers...))
	}
	f.Fuzz(func(t *testing.T, archive []byte) { _ = extractAndInspect(t, t.TempDir(), archive) })
}

func TestScanRefusesSpecialFiles(t *testing.T) {
	t.Chdir(t.TempDir())
	listener, err := net.Listen("unix", "socket")
	if err != nil {
		t.Skip(err)
	}
	defer func() { check.OK(t, listener.Close()) }()
	for _, root := range []string{".", "socket"} {
		if _, err := tree.Scan(t.Context(), vfs.OS, root); !errors.Is(err, errs.Invalid) {
			t.Errorf("Scan(%q): got %v, want an invalid argument", root, err)
		}
	}
}

func TestWriteNoticesANewFile(t *testing.T) {
	root := t.TempDir()
	l, err := tree.Scan(t.Context(), vfs.OS, root)
	check.OK(t, err)
	check.OK(t, l.Write(t.Context(), io.Discard))
	check.OK(t, os.WriteFile(filepath.Join(root, "new"), nil, 0o666))
	if err := l.Write(t.Context(), io.Discard); !errors.Is(err, tree.ErrChanged) {
		t.Errorf("got %v, want ErrChanged", err)
	}
}

// scribbler changes a mapped file as soon as it has been read.
type scribbler []byte

func (s scribbler) Write(p []byte) (int, error) { s[0]++; return len(p), nil }

// Only the first write to a mapped page changes a file's times.
func TestWriteNoticesAChangeThroughAMapping(t *testing.T) {
	name := filepath.Join(t.TempDir(), "file")
	f, err := vfs.OS.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o666)
	check.OK(t, err)
	check.OK(t, f.Allocate(100))
	m, err := f.Map(100, true)
	check.OK(t, err)
	defer func() { check.OK(t, errors.Join(m.Close(), f.Close())) }()
	m[0] = 1
	l, err := tree.Scan(t.Context(), vfs.OS, name)
	check.OK(t, err)
	if err := l.Write(t.Context(), scribbler(m)); !errors.Is(err, tree.ErrChanged) {
		t.Errorf("got %v, want ErrChanged", err)
	}
}
