package lrudisk

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func TestMain(m *testing.M) {
	proctest.Main(m, map[string]proctest.Role{"writer": writeUntilKilled, "holder": holdOpen})
}

var quiet = slog.New(slog.DiscardHandler)

// effort returns n, or a fifth of it under the race detector, which is slow.
func effort(n int) int {
	if race.Enabled {
		return n / 5
	}
	return n
}

const pairHeader = "libcore.io.DiskLruCache\n1\n100\n2\n\n"

// pairs are the options of most tests: two values an entry, and room to spare.
func pairs() Options { return Options{MaxBytes: 1 << 20, ValueCount: 2, AppVersion: 100} }

func limited(maxBytes int64) Options {
	opts := pairs()
	opts.MaxBytes = maxBytes
	return opts
}

// A rig is a cache under test, on a file system that can be made to fail. Its
// own methods end the test on any error.
type rig struct {
	*Cache
	t    testing.TB
	path string
	fs   *faultfs.FS
}

func newRig(t testing.TB, opts Options) *rig { return openRig(t, t.TempDir(), opts) }

func openRig(t testing.TB, path string, opts Options) *rig {
	t.Helper()
	if opts.Logger == nil {
		opts.Logger = quiet
	}
	fsys := faultfs.New(path)
	c, err := open(fsys, path, opts)
	ok(t, err)
	t.Cleanup(func() {
		fsys.SetHook(nil)
		_ = c.Close() // tests that care close it themselves
	})
	ok(t, c.finish(&c.sweeping))
	return &rig{c, t, path, fsys}
}

// rigOf opens a directory that has these files.
func rigOf(t testing.TB, opts Options, files map[string]string) *rig {
	t.Helper()
	dir := t.TempDir()
	writeFiles(t, dir, files)
	return openRig(t, dir, opts)
}

func (r *rig) reopen() *rig {
	r.t.Helper()
	ok(r.t, r.Close())
	return openRig(r.t, r.path, r.opts)
}

// afterKill opens a copy of the directory as it is now.
func (r *rig) afterKill() *rig {
	r.t.Helper()
	return openRig(r.t, copyDir(r.t, r.path), r.opts)
}

// fail makes op fail on files with this name, until the hook is replaced.
func (r *rig) fail(op faultfs.Op, name string) {
	r.fs.SetHook(func(o faultfs.Op, path string) error {
		if matched, _ := filepath.Match(name, filepath.Base(path)); o == op && matched {
			return faultfs.ErrInjected
		}
		return nil
	})
}

func (r *rig) put(key string, values ...string) {
	r.t.Helper()
	ok(r.t, r.Set(key, toBytes(values)...))
}

// begin starts an edit and writes the values that are not "-".
func (r *rig) begin(key string, values ...string) *Editor {
	r.t.Helper()
	e, err := r.Edit(key)
	ok(r.t, err)
	ok(r.t, fill(e, values))
	return e
}

func (r *rig) hit(key string) *Snapshot {
	r.t.Helper()
	s, err := r.Get(key)
	ok(r.t, err)
	r.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (r *rig) want(key string, values ...string) {
	r.t.Helper()
	got, err := fetch(r.Cache, key)
	ok(r.t, err)
	equal(r.t, "values of "+key, got, values)
}

func (r *rig) wantMiss(key string) {
	r.t.Helper()
	_, err := fetch(r.Cache, key)
	wantErr(r.t, err, ErrNotFound)
}

// wantKeys flushes, and then checks the keys and their order.
func (r *rig) wantKeys(keys ...string) {
	r.t.Helper()
	ok(r.t, r.Flush())
	equal(r.t, "keys", slices.Collect(r.Keys()), keys)
}

// wantRecords checks the journal as Java sees it: without the marks.
func (r *rig) wantRecords(records ...string) {
	r.t.Helper()
	body, found := strings.CutPrefix(r.file(journalName), pairHeader)
	lines := strings.Split(body, "\n")
	if !found || lines[len(lines)-1] != "" {
		r.t.Fatalf("journal is not whole: %q", r.file(journalName))
	}
	isMark := func(line string) bool { return strings.HasPrefix(line, "REMOVE ~") }
	equal(r.t, "records", slices.DeleteFunc(lines[:len(lines)-1], isMark), records)
}

// wantFiles checks what the directory has beside the journal.
func (r *rig) wantFiles(names ...string) {
	r.t.Helper()
	equal(r.t, "files", r.files(), slices.Sorted(slices.Values(names)))
}

func (r *rig) files() (names []string) {
	r.t.Helper()
	files, err := os.ReadDir(r.path)
	ok(r.t, err)
	for _, f := range files {
		if f.Name() != journalName && f.Name() != lockName {
			names = append(names, f.Name())
		}
	}
	return names
}

func (r *rig) file(name string) string {
	r.t.Helper()
	data, err := os.ReadFile(filepath.Join(r.path, name))
	ok(r.t, err)
	return string(data)
}

func (r *rig) write(name, content string) {
	r.t.Helper()
	writeFiles(r.t, r.path, map[string]string{name: content})
}

func (r *rig) delete(name string) {
	r.t.Helper()
	ok(r.t, os.RemoveAll(filepath.Join(r.path, name)))
}

// contents reads every entry, and checks that the size and the files are
// exactly those of the entries. Entries that turn out damaged are left out.
func (r *rig) contents() map[string][]string {
	r.t.Helper()
	ok(r.t, r.Flush())
	all := make(map[string][]string)
	var size int64
	var files []string
	for key := range r.Keys() {
		values, err := fetch(r.Cache, key)
		if errors.Is(err, ErrCorrupt) || errors.Is(err, ErrNotFound) {
			continue
		}
		ok(r.t, err)
		all[key] = values
		for i, v := range values {
			size += int64(len(v))
			files = append(files, fmt.Sprintf("%s.%d", key, i))
		}
	}
	equal(r.t, "size", r.Size(), size)
	r.wantFiles(files...)
	return all
}

func forceRebuild(c *Cache) error {
	c.rebuilding.mu.Lock()
	defer c.rebuilding.mu.Unlock()
	return c.rebuild()
}

func fill(e *Editor, values []string) error {
	for i, v := range values {
		if v != "-" {
			if err := e.Set(i, []byte(v)); err != nil {
				return err
			}
		}
	}
	return nil
}

func fetch(c *Cache, key string) ([]string, error) {
	s, err := c.Get(key)
	if err != nil {
		return nil, err
	}
	defer func() { _ = s.Close() }()
	return readSnapshot(s)
}

func readSnapshot(s *Snapshot) ([]string, error) {
	values := make([]string, len(s.streams))
	for i := range values {
		data, err := io.ReadAll(s.Reader(i))
		if err != nil {
			return nil, err
		}
		values[i] = string(data)
	}
	return values, nil
}

func toBytes(values []string) (out [][]byte) {
	for _, v := range values {
		out = append(out, []byte(v))
	}
	return out
}

func writeFiles(t testing.TB, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, name)
		ok(t, os.MkdirAll(filepath.Dir(path), 0o777))
		ok(t, os.WriteFile(path, []byte(content), 0o666))
	}
}

func copyDir(t testing.TB, from string) string {
	t.Helper()
	to := t.TempDir()
	ok(t, os.CopyFS(to, os.DirFS(from)))
	return to
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if reflect.DeepEqual(got, want) {
		return // far sooner than Diff would
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

// errOf returns the second of two results.
func errOf[T any](_ T, err error) error { return err }

// must returns the first of two results, where an error is a bug in the test.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
