package tree_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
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
	"parent":              {file("../x")},
	"parent by a turn":    {dir("a/"), file("a/../../x")},
	"the root":            {dir("./")},
	"through a link":      {link("a", ".."), file("a/x")},
	"over a link":         {link("a", "../x"), file("a")},
	"folder over link":    {link("a", ".."), dir("a/"), file("a/x")},
	"twice":               {file("a"), file("a")},
	"without a folder":    {file("a/x")},
	"hard link":           {{Typeflag: tar.TypeLink, Name: "a", Linkname: "../x"}},
	"hard link ahead":     {{Typeflag: tar.TypeLink, Name: "a", Linkname: "b"}, file("b")},
	"hard link to a link": {link("a", "../x"), {Typeflag: tar.TypeLink, Name: "b", Linkname: "a"}},
	"link to nothing":     {link("a", "")},
	"pipe":                {{Typeflag: tar.TypeFifo, Name: "a"}},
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

func TestErrChangedNamesWhatHasComeOrGone(t *testing.T) {
	for _, name := range []string{"a/x", "a/y", "a/z", "a.txt", "b", "c"} {
		root := t.TempDir()
		check.OK(t, os.CopyFS(root, fstest.MapFS{"a/y": {}, "b": {}}))
		l := check.Must(tree.Scan(t.Context(), vfs.OS, root))
		path := filepath.Join(root, name)
		if os.Remove(path) != nil {
			check.OK(t, os.WriteFile(path, nil, 0o666))
		}
		if err := l.Unchanged(t.Context()); !errors.Is(err, tree.ErrChanged) {
			t.Errorf("%s: got %v, want a change", name, err)
		}
		if err := l.Write(t.Context(), io.Discard); !errors.Is(err, tree.ErrChanged) || !strings.HasSuffix(err.Error(), strconv.Quote(path)) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestManyFilesOfAllSizesComeBack(t *testing.T) {
	want, random := fstest.MapFS{}, rand.New(rand.NewPCG(1, 2))
	for i := range 700 {
		size := random.IntN(100)
		if i%100 == 0 {
			size = 512<<10 + i - 300
		}
		want[fmt.Sprint(i%2, "/", i)] = &fstest.MapFile{Data: bytes.Repeat([]byte{byte(i)}, size)}
	}
	source, target := t.TempDir(), filepath.Join(t.TempDir(), "target")
	check.OK(t, os.CopyFS(source, want))
	var archive bytes.Buffer
	check.OK(t, check.Must(tree.Scan(t.Context(), vfs.OS, source)).Write(t.Context(), &archive))
	check.OK(t, tree.Extract(vfs.OS, target, &archive, tree.Layout{Size: int64(archive.Len()), Perm: 0o755}))
	for name, file := range want {
		check.Equal(t, name, check.Must(os.ReadFile(filepath.Join(target, name))), file.Data)
	}
}

func TestEveryFailedCallOfAnExtractionIsReported(t *testing.T) {
	archive := archiveOf(t, dir("a/"), file("a/x"), dir("b/"), file("b/x"), file("c"))
	for _, failing := range []faultfs.Op{faultfs.Mkdir, faultfs.Create, faultfs.Write, faultfs.Chmod, faultfs.Chtimes} {
		for _, name := range []string{"a", "b"} {
			parent := t.TempDir()
			fsys := faultfs.New(parent)
			fsys.SetHook(func(op faultfs.Op, path string) error {
				if op == failing && strings.HasPrefix(path, filepath.Join(parent, "root", name)) {
					return faultfs.ErrInjected
				}
				return nil
			})
			err := tree.Extract(fsys, filepath.Join(parent, "root"), bytes.NewReader(archive), tree.Layout{Size: 1 << 20, Perm: 0o755})
			check.Is(t, err, faultfs.ErrInjected)
			check.Equal(t, "open files", fsys.OpenFiles(), 0)
		}
	}
}

// The bytes are spelt out, since they are stored and must keep their meaning.
func TestStoredTimesAndHardLinksKeepTheirMeaning(t *testing.T) {
	root, latest := filepath.Join(t.TempDir(), "root"), time.Unix(1e9, 500)
	times := []byte{0x00, 0x00, 0x03, 0xe7, 0x07, 0x00, 0x00, 0x02, 0xc8, 0x01}
	archive := archiveOf(t, file("a"), tar.Header{Typeflag: tar.TypeLink, Name: "b", Linkname: "a"}, dir("c/"))
	check.OK(t, tree.Extract(vfs.OS, root, bytes.NewReader(archive), tree.Layout{Size: 1, Perm: 0o755, ModTime: latest, Times: times}))
	for name, want := range map[string]time.Time{".": latest, "a": time.Unix(1e9-2, 0), "b": time.Unix(1e9-2, 0), "c": time.Unix(1e9-1, 100)} {
		check.Equal(t, name, check.Must(os.Stat(filepath.Join(root, name))).ModTime().UnixNano(), want.UnixNano())
	}
	check.Equal(t, "times", check.Must(tree.Scan(t.Context(), vfs.OS, root)).Times(), times)
}
