package derived

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

const chunkSize = blobs.ChunkSize

var (
	background = context.Background()
	quiet      = Options{Logger: slog.New(slog.DiscardHandler)}
)

// tester is what the helpers need of *testing.T and *rapid.T.
type tester interface {
	check.T
	Cleanup(func())
}

// effort picks how much of a long sweep to do. CI runs the tests both with and without the race detector.
func effort(full, underRace int) int {
	if race.Enabled {
		return underRace
	}
	return full
}

func openOn(t tester, fsys vfs.FS, dir string, opts Options) *Cache {
	t.Helper()
	c, err := open(fsys, dir, opts)
	check.OK(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func openAt(t tester, dir string) *Cache {
	t.Helper()
	return openOn(t, faultfs.Unsynced, dir, quiet)
}

func newCache(t *testing.T, l Limits) *Cache {
	t.Helper()
	c := openAt(t, t.TempDir())
	if l != (Limits{}) {
		check.OK(t, c.SetLimits(l))
	}
	return c
}

func put(t tester, c *Cache, name, data string, opts ...SaveOptions) Object {
	t.Helper()
	o, err := c.Save(background, name, strings.NewReader(data), append(opts, SaveOptions{})[0])
	check.OK(t, err)
	return o
}

// putMany saves n objects with the same content, all but the first in one transaction, for speed.
func putMany(t tester, c *Cache, n int, name func(int) string, data string) {
	t.Helper()
	first := put(t, c, name(0), data)
	update(t, c, func(tx *catalog.Tx) {
		e := tx.Object(catalog.ID(first.ID))
		for i := 1; i < n; i++ {
			e.Name = name(i)
			check.OK(t, tx.Add(e))
		}
	})
}

func update(t tester, c *Cache, fn func(*catalog.Tx)) {
	t.Helper()
	check.OK(t, c.local.update(func(tx *catalog.Tx) error {
		fn(tx)
		return nil
	}))
}

// withIndex opens c's index behind its back, as only damage or another process could.
func withIndex(t tester, c *Cache, fn func(*store.Store) error) {
	t.Helper()
	index, err := store.Open(filepath.Join(c.local.root, "index"), store.Options{FS: c.local.fs})
	check.OK(t, err)
	check.OK(t, errors.Join(fn(index), index.Close()))
}

func blobsDir(c *Cache) string { return filepath.Join(c.local.root, "blobs") }

func namesIn(t tester, dir string) []string {
	t.Helper()
	list, err := vfs.Names(vfs.OS, dir)
	check.OK(t, err)
	return list
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func hold(t tester, c *Cache, name string, attrs Attrs) *Handle {
	t.Helper()
	h, err := c.Get(background, name, attrs)
	check.OK(t, err)
	t.Cleanup(h.release)
	return h
}

func drain(h *Handle, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer h.release()
	data, err := io.ReadAll(h)
	return string(data), err
}

func wantContent(t tester, c *Cache, name string, attrs Attrs, want string) {
	t.Helper()
	got, err := drain(c.Get(background, name, attrs))
	check.OK(t, err)
	if got != want {
		t.Fatalf("%s has %d bytes %.40q, want %d bytes %.40q", name, len(got), got, len(want), want)
	}
}

func wantMiss(t tester, c *Cache, name string, attrs Attrs) {
	t.Helper()
	_, err := drain(c.Get(background, name, attrs))
	check.Is(t, err, ErrNotFound)
}

func find(t tester, c *Cache, q Query) (objects []Object) {
	t.Helper()
	for o, err := range c.Find(q) {
		check.OK(t, err)
		objects = append(objects, o)
	}
	return objects
}

func wantNames(t tester, c *Cache, want ...string) {
	t.Helper()
	var names []string
	for _, o := range find(t, c, Query{}) {
		names = append(names, o.Name)
	}
	check.Equal(t, "names", names, want)
}

// noise returns n bytes that depend on seed and do not compress.
func noise(seed uint64, n int) string {
	var key [32]byte
	binary.BigEndian.PutUint64(key[:], seed)
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(b)
	return string(b)
}

func filesUnder(t tester, dir string) (paths []string) {
	t.Helper()
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return err
	})
	if !errors.Is(err, fs.ErrNotExist) {
		check.OK(t, err)
	}
	return paths
}

func onlyBlob(t tester, c *Cache) string {
	t.Helper()
	paths := filesUnder(t, blobsDir(c))
	check.Equal(t, "files of content", len(paths), 1)
	return paths[0]
}

func readFile(t tester, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check.OK(t, err)
	return string(data)
}

func writeFile(t tester, path, data string, perm fs.FileMode) string {
	t.Helper()
	check.OK(t, os.MkdirAll(filepath.Dir(path), 0o777))
	check.OK(t, os.WriteFile(path, []byte(data), 0o600))
	check.OK(t, os.Chmod(path, perm))
	return path
}

// rewrite changes a file in place, and leaves its mode and modification time as they were.
func rewrite(t tester, path string, change func([]byte) []byte) {
	t.Helper()
	info, err := os.Stat(path)
	check.OK(t, err)
	check.OK(t, os.Chmod(path, 0o600))
	writeFile(t, path, string(change([]byte(readFile(t, path)))), info.Mode())
	// Only the change time is left to tell, which Windows lacks and which may have a coarse clock.
	for same := runtime.GOOS != "windows"; same; {
		check.OK(t, os.Chtimes(path, info.ModTime(), info.ModTime()))
		now, err := os.Stat(path)
		check.OK(t, err)
		same = platform.StampOf(now) == platform.StampOf(info)
	}
}

func flipMiddle(b []byte) []byte { b[len(b)/2] ^= 1; return b }

// wantConsistent checks the catalog against itself, and demands that the only files are those of
// its blobs. No other Cache may be open, and no handle.
func wantConsistent(t tester, c *Cache) {
	t.Helper()
	var files []catalog.File
	check.OK(t, c.local.update(func(tx *catalog.Tx) (err error) {
		files, err = tx.Check()
		return err
	}))
	var paths []string
	for _, f := range files {
		paths = append(paths, c.local.blobs.Path(blobs.File(f)))
	}
	slices.Sort(paths)
	check.Equal(t, "files of content", slices.Sorted(slices.Values(filesUnder(t, blobsDir(c)))), paths)
	check.Equal(t, "temporary files", namesIn(t, c.local.session.Dir()), []string{c.local.session.ID().String()})
}
