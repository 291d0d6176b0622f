package derived

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs"
)

var (
	background = context.Background()
	quiet      = Options{Logger: slog.New(slog.DiscardHandler)}
)

// tester is what the helpers need of *testing.T and *rapid.T.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// effort picks how much of a long sweep to do. CI runs the tests both with and without the race detector.
func effort(full, underRace int) int {
	if race.Enabled {
		return underRace
	}
	return full
}

func ok(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantErr(t tester, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T any](t tester, what string, got, want T) {
	t.Helper()
	if reflect.DeepEqual(got, want) {
		return // at a fraction of the cost
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Fatalf("%s (-want +got):\n%.2000s", what, diff)
	}
}

func openOn(t tester, fsys vfs.FS, dir string, opts Options) *Cache {
	t.Helper()
	c, err := open(fsys, dir, opts)
	ok(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func openAt(t tester, dir string) *Cache {
	t.Helper()
	return openOn(t, vfs.OS, dir, quiet)
}

func newCache(t *testing.T, l Limits) *Cache {
	t.Helper()
	c := openAt(t, t.TempDir())
	if l != (Limits{}) {
		ok(t, c.SetLimits(l))
	}
	return c
}

func put(t tester, c *Cache, name, data string, opts ...SaveOptions) Object {
	t.Helper()
	o, err := c.Save(background, name, strings.NewReader(data), append(opts, SaveOptions{})[0])
	ok(t, err)
	return o
}

// putMany saves n objects with the same content, all but the first in one transaction, for speed.
func putMany(t tester, c *Cache, n int, name func(int) string, data string) {
	t.Helper()
	first := put(t, c, name(0), data)
	ok(t, c.update(func(tx *txn) error {
		r := tx.follow(first.ID)
		var b blob
		tx.need(r.blobKey(), &b)
		b.refs += int64(n - 1)
		tx.set(r.blobKey(), &b)
		for i := 1; i < n; i++ {
			r.Name = name(i)
			tx.identify(r)
			tx.list(r)
			tx.set(r.key(), r)
			tx.setUsage(r)
		}
		return nil
	}))
}

func hold(t tester, c *Cache, name string, attrs Attrs) *Handle {
	t.Helper()
	h, err := c.Get(background, name, attrs)
	ok(t, err)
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
	ok(t, err)
	if got != want {
		t.Fatalf("%s has %d bytes %.40q, want %d bytes %.40q", name, len(got), got, len(want), want)
	}
}

func wantMiss(t tester, c *Cache, name string, attrs Attrs) {
	t.Helper()
	_, err := drain(c.Get(background, name, attrs))
	wantErr(t, err, ErrNotFound)
}

func find(t tester, c *Cache, q Query) (objects []Object) {
	t.Helper()
	for o, err := range c.Find(q) {
		ok(t, err)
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
	equal(t, "names", names, want)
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
		ok(t, err)
	}
	return paths
}

func onlyBlob(t tester, c *Cache) string {
	t.Helper()
	paths := filesUnder(t, c.blobs)
	equal(t, "files of content", len(paths), 1)
	return paths[0]
}

func readFile(t tester, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	ok(t, err)
	return string(data)
}

func writeFile(t tester, path, data string, perm fs.FileMode) string {
	t.Helper()
	ok(t, os.MkdirAll(filepath.Dir(path), 0o777))
	ok(t, os.WriteFile(path, []byte(data), 0o600))
	ok(t, os.Chmod(path, perm))
	return path
}

// rewrite changes a file in place, and leaves its mode and modification time as they were.
func rewrite(t tester, path string, change func([]byte) []byte) {
	t.Helper()
	info, err := os.Stat(path)
	ok(t, err)
	ok(t, os.Chmod(path, 0o600))
	writeFile(t, path, string(change([]byte(readFile(t, path)))), info.Mode())
	// Only the change time is left to tell, which Windows lacks and which may have a coarse clock.
	for same := runtime.GOOS != "windows"; same; {
		ok(t, os.Chtimes(path, info.ModTime(), info.ModTime()))
		now, err := os.Stat(path)
		ok(t, err)
		same = platform.StampOf(now) == platform.StampOf(info)
	}
}

func flipMiddle(b []byte) []byte { b[len(b)/2] ^= 1; return b }

// wantConsistent derives the rest of the index from its records, and compares. It also demands
// that the only files are those of blobs. No other Cache may be open, and no handle.
func wantConsistent(t tester, c *Cache) {
	t.Helper()
	got, want := map[string]string{}, map[string]string{}
	var files []string
	var stats, sums Stats
	ok(t, c.update(func(tx *txn) error {
		for k, v := range tx.tx.Scan([]byte{0}, nil) {
			if !bytes.ContainsAny(k[:1], string([]byte{tableState, tableClock, tableObjects, tableHolders, tableGraces, tableExpiries, tableTrash, tableCrowded, tableSuperseded})) {
				got[string(k)] = string(v)
			}
		}
		counts, refs := map[group]number{}, map[string]int64{}
		for r := range tx.records(ID{}) {
			sums.Objects++
			want[string(key(tableUsages, r.ID[:]))] = string(tx.coder.encode(&r.usage))
			refs[string(r.blobKey())]++
			if s := r.slot(); r.status == current {
				want[string(key(tableCurrent, s[:]))] = string(r.ID[:])
			}
			for _, g := range r.groups() {
				want[string(queueKey(g, r.tick-r.lag))] = string(r.ID[:])
				counts[g]++
			}
		}
		for k := range tx.scan(key(tableSuperseded), 64) {
			tx.follow(ID(k[48:]))
		}
		delete(counts, everything)
		for g, n := range counts {
			want[string(key(tableCounts, g[:]))] = string(tx.coder.encode(&n))
		}
		for k, n := range refs {
			var b blob
			tx.need([]byte(k), &b)
			b.refs = n
			want[k], want[string(key(tableFiles, bigEndian(b.file)))] = string(tx.coder.encode(&b)), ""
			files = append(files, c.filePath(fileID{tx.epoch, b.file}))
			sums.Bytes += b.size
		}
		stats = Stats{Objects: tx.stats.Objects, Bytes: tx.stats.Bytes}
		if tx.err != nil {
			t.Fatalf("%v", tx.err)
		}
		return nil
	}))
	equal(t, "index", got, want)
	equal(t, "totals", stats, sums)
	slices.Sort(files)
	equal(t, "files of content", slices.Sorted(slices.Values(filesUnder(t, c.blobs))), files)
	temps, err := c.list(c.session.dir)
	ok(t, err)
	equal(t, "temporary files", temps, []string{c.session.id.String()})
}
