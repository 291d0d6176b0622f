package derived

import (
	"archive/tar"
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

var longAgo = time.Date(2001, 2, 3, 4, 5, 6, 0, time.UTC)

func needUnix(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs permission bits and symbolic links")
	}
}

// workDir is t.TempDir for trees with read-only folders.
func workDir(t *testing.T) string {
	dir := t.TempDir()
	t.Cleanup(func() { check.OK(t, tree.Remove(vfs.OS, dir)) })
	return dir
}

// snapshot describes each thing under root by its mode and its content or target.
func snapshot(t *testing.T, root string) map[string]string {
	t.Helper()
	all := map[string]string{}
	check.OK(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		text := info.Mode().String()
		if info.Mode().IsRegular() {
			text += " " + readFile(t, path)
		} else if !info.IsDir() {
			text, err = os.Readlink(path)
		}
		all[strings.TrimPrefix(path, root)] = text
		return err
	}))
	return all
}

func holdFile(t *testing.T, c *Cache, path string, storage Storage) *Handle {
	t.Helper()
	_, err := c.SaveFile(background, path, path, SaveOptions{Storage: storage})
	check.OK(t, err)
	return hold(t, c, path, nil)
}

func TestARestoredFileIsACopyWithItsModeAndTime(t *testing.T) {
	needUnix(t)
	for label, storage := range storages {
		t.Run(label, func(t *testing.T) {
			c, dir, data := newCache(t, Limits{}), t.TempDir(), noise(1, chunkSize+5)
			source := writeFile(t, filepath.Join(dir, "source"), data, 0o751|fs.ModeSetuid|fs.ModeSetgid)
			check.OK(t, os.Chtimes(source, longAgo, longAgo))
			h := holdFile(t, c, source, storage)
			check.Equal(t, "mode", h.Mode, 0o751)
			h.Mode, h.Size = fs.ModeSetuid, 0 // the description is the caller's to spoil

			target := filepath.Join(dir, "new", "folder", "target")
			for _, keep := range []bool{false, true} {
				start := time.Now()
				check.OK(t, h.Restore(background, target, RestoreOptions{KeepModTime: keep}))
				info, err := os.Stat(target)
				check.OK(t, err)
				if info.Mode() != 0o751 || readFile(t, target) != data || info.ModTime().Equal(longAgo) != keep ||
					!keep && info.ModTime().Before(start.Truncate(time.Second)) {
					t.Errorf("KeepModTime %v: restored %v", keep, fs.FormatFileInfo(info))
				}
				writeFile(t, target, "the user's own", 0o600)
				writeFile(t, source, "the user's own", 0o600)
				wantContent(t, c, source, nil, data)
			}

			link := filepath.Join(dir, "link")
			check.OK(t, os.Symlink(source, link))
			check.OK(t, h.Restore(background, link, RestoreOptions{}))
			check.Equal(t, "the link's old target", readFile(t, source), "the user's own")
		})
	}
}

func TestPathOfAProgramIsExecutable(t *testing.T) {
	needUnix(t)
	c := newCache(t, Limits{})
	put(t, c, "the same bytes as text", "#!/bin/sh\n")
	path, err := holdFile(t, c, writeFile(t, filepath.Join(t.TempDir(), "tool"), "#!/bin/sh\n", 0o755), Complete).Path()
	check.OK(t, err)
	info, err := os.Stat(path)
	check.OK(t, err)
	check.Equal(t, "owner's permissions", info.Mode()&0o700, 0o500)
	check.Equal(t, "path", path, onlyBlob(t, c))
}

func makeTree(t *testing.T, root string) string {
	names := []string{"a", "a b", "a-b", "..a", "-rf", "back\\slash", "line\nbreak", strings.Repeat("deep/", 40) + strings.Repeat("n", 255)}
	if runtime.GOOS == "linux" {
		names = append(names, "A", "not\xffUTF-8")
	}
	for _, name := range names {
		writeFile(t, filepath.Join(root, name), name, 0o640)
	}
	writeFile(t, filepath.Join(root, "bin", "tool"), "#!/bin/sh\n", 0o755)
	writeFile(t, filepath.Join(root, "bin.txt"), "", 0o444)
	writeFile(t, filepath.Join(root, "sealed", "file"), "x", 0o400)
	check.OK(t, os.Chmod(filepath.Join(root, "sealed"), 0o555))
	check.OK(t, os.MkdirAll(filepath.Join(root, "empty", "inside"), 0o750))
	for name, target := range map[string]string{"relative": "bin/tool", "loop": ".", "outside": "../../nowhere", "absolute": "/nowhere"} {
		check.OK(t, os.Symlink(target, filepath.Join(root, name)))
	}
	return root
}

func TestTreeRoundTrip(t *testing.T) {
	needUnix(t)
	for label, storage := range storages {
		t.Run(label, func(t *testing.T) {
			c, dir := newCache(t, Limits{}), workDir(t)
			source := makeTree(t, filepath.Join(dir, "source"))
			want := snapshot(t, source)
			h := holdFile(t, c, source, storage)
			check.Equal(t, "is a folder", h.Mode.IsDir(), true)

			parent := filepath.Join(dir, "restored")
			target := writeFile(t, filepath.Join(parent, "tree"), "a file is in the way", 0o600)
			for _, keep := range []bool{false, true} {
				check.OK(t, h.Restore(background, target+"/", RestoreOptions{KeepModTime: keep}))
				check.Equal(t, "tree", snapshot(t, target), want)
				check.Equal(t, "digest of the copy", holdFile(t, c, target, storage).Digest, h.Digest)
				if keep {
					check.Equal(t, "times", timesUnder(t, target), timesUnder(t, source))
				}
				writeFile(t, filepath.Join(target, "stale"), "", 0o600)
			}
			siblings, err := vfs.Names(vfs.OS, parent)
			check.OK(t, err)
			check.Equal(t, "siblings", siblings, []string{"tree"})

			path, err := h.Path()
			check.OK(t, err)
			check.Equal(t, "through Path", snapshot(t, path)["/bin/tool"], "-r-xr-xr-x #!/bin/sh\n")
			check.OK(t, os.Remove(filepath.Join(path, "a")))
			path, err = h.Path()
			check.OK(t, err)
			check.Equal(t, "entries after tampering", len(snapshot(t, path)), len(want))
			check.OK(t, c.Close())
			wantConsistent(t, openAt(t, c.dir))
		})
	}
}

func TestFailedRestoreChangesNothing(t *testing.T) {
	needUnix(t)
	dir := workDir(t)
	c := openAt(t, filepath.Join(dir, "holder", "cache"))
	work := filepath.Join(dir, "work")
	oldFile := writeFile(t, filepath.Join(work, "folder", "file"), "old", 0o644)
	oldFolder := filepath.Dir(oldFile)
	t.Chdir(work)
	before := snapshot(t, work)
	folder := holdFile(t, c, makeTree(t, filepath.Join(dir, "source")), Complete)
	file := holdFile(t, c, writeFile(t, filepath.Join(dir, "file"), "new", 0o644), Complete)

	for _, path := range []string{"", ".", "folder/..", work, filepath.Dir(c.dir), filepath.Join(blobsDir(c), "x", "y")} {
		check.Is(t, folder.Restore(background, path, RestoreOptions{}), ErrInvalid)
	}
	check.Is(t, file.Restore(background, oldFolder, RestoreOptions{}), ErrInvalid)
	ended, cancel := context.WithCancel(background)
	cancel()
	check.Is(t, file.Restore(ended, oldFile, RestoreOptions{}), context.Canceled)
	for _, path := range filesUnder(t, blobsDir(c)) {
		rewrite(t, path, flipMiddle)
	}
	check.Is(t, file.Restore(background, oldFile, RestoreOptions{}), ErrCorrupt)
	check.Is(t, folder.Restore(background, oldFolder, RestoreOptions{}), ErrCorrupt)
	check.Equal(t, "work folder", snapshot(t, work), before)
}

// A remote can supply any bytes as a tree, with a digest to match.
func TestIllFormedTreeIsDropped(t *testing.T) {
	c, dir := newCache(t, Limits{}), t.TempDir()
	var archive bytes.Buffer
	tw := tar.NewWriter(&archive)
	check.OK(t, tw.WriteHeader(&tar.Header{Name: "../escaped"}))
	check.OK(t, tw.Close())
	_, err := c.save(background, "a", SaveOptions{}, func(d *draft) error {
		d.describe(fs.ModeDir|0o755, longAgo)
		return d.content.Fill(&archive)
	})
	check.OK(t, err)
	check.Is(t, hold(t, c, "a", nil).Restore(background, filepath.Join(dir, "out"), RestoreOptions{}), ErrCorrupt)
	check.Equal(t, "things made", len(snapshot(t, dir)), 1)
	wantMiss(t, c, "a", nil)
}

func TestChangeDuringSave(t *testing.T) {
	changes := map[string]func(t *testing.T, file string){
		"grows":     func(t *testing.T, file string) { check.OK(t, os.Truncate(file, 4*chunkSize)) },
		"shrinks":   func(t *testing.T, file string) { check.OK(t, os.Truncate(file, 10)) },
		"vanishes":  func(t *testing.T, file string) { check.OK(t, os.Remove(file)) },
		"same size": func(t *testing.T, file string) { rewrite(t, file, func(b []byte) []byte { b[0]++; return b }) },
		"replaced": func(t *testing.T, file string) {
			check.OK(t, os.Rename(writeFile(t, file+"~", noise(2, 3*chunkSize), 0o644), file))
		},
	}
	for name, change := range changes {
		for _, whole := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/tree=%v", name, whole), func(t *testing.T) {
				needUnix(t)
				dir := t.TempDir()
				fsys := faultfs.New(dir)
				c := openOn(t, fsys, dir, quiet)
				put(t, c, "a", "old")
				file := writeFile(t, filepath.Join(t.TempDir(), "file"), noise(1, 3*chunkSize), 0o644)
				fsys.SetHook(func(op faultfs.Op, _ string) error {
					if op == faultfs.Write {
						fsys.SetHook(nil)
						change(t, file)
					}
					return nil
				})
				path := file
				if whole {
					path = filepath.Dir(file)
				}
				_, err := c.SaveFile(background, "a", path, SaveOptions{})
				check.Is(t, err, ErrChanged)
				if !strings.Contains(err.Error(), strconv.Quote(file)) {
					t.Errorf("the error does not name the file: %v", err)
				}
				wantNames(t, c, "a")
				wantContent(t, c, "a", nil, "old")
				wantConsistent(t, c)
			})
		}
	}
}
