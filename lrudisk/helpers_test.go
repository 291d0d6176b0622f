package lrudisk_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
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

// Facts of the format, which docs/formats/lrudisk.md states.
const (
	journalName  = "journal"
	rebuildName  = "journal.tmp"
	backupName   = "journal.bkp"
	lockName     = "journal.lock"
	magic        = "libcore.io.DiskLruCache"
	pairHeader   = magic + "\n1\n100\n2\n\n"
	maxPacked    = 32 << 10
	minRedundant = 2000 // records that make a rebuild due
)

var orEmpty = cmpopts.EquateEmpty()

// pairs are the options of most tests: two values an entry, and room to spare.
func pairs() lrudisk.Options {
	return lrudisk.Options{MaxBytes: 1 << 20, ValueCount: 2, AppVersion: 100}
}

func limited(maxBytes int64) lrudisk.Options {
	opts := pairs()
	opts.MaxBytes = maxBytes
	return opts
}

// bothModes runs test without Options.Pack and with it. Rigs take their mode from
// the test's name.
func bothModes(t *testing.T, test func(*testing.T)) {
	t.Run("files", test)
	t.Run("packed", test)
}

func isPacked(t testing.TB) bool { return slices.Contains(strings.Split(t.Name(), "/"), "packed") }

func inMode(t testing.TB, opts lrudisk.Options) lrudisk.Options {
	opts.Pack = opts.Pack || isPacked(t)
	return opts
}

// large returns a value that is too long to be packed.
func large(tag string) string { return strings.Repeat(tag, maxPacked/len(tag)+1) }

// A rig is a cache under test, on a file system that can be made to fail. Its
// own methods end the test on any error.
type rig struct {
	*lrudisk.Cache
	t    testing.TB
	path string
	fs   *faultfs.FS
	opts lrudisk.Options
}

func newRig(t testing.TB, opts lrudisk.Options) *rig { return openRig(t, t.TempDir(), opts) }

func openRig(t testing.TB, path string, opts lrudisk.Options) *rig {
	t.Helper()
	if opts.Logger == nil {
		opts.Logger = quiet
	}
	opts = inMode(t, opts)
	fsys := faultfs.New(path)
	c, err := lrudisk.OpenFS(fsys, path, opts)
	check.OK(t, err)
	t.Cleanup(func() {
		fsys.SetHook(nil)
		_ = c.Close() // tests that care close it themselves
	})
	check.OK(t, c.FinishSweep())
	return &rig{c, t, path, fsys, opts}
}

// rigOf opens a directory that has these files.
func rigOf(t testing.TB, opts lrudisk.Options, files map[string]string) *rig {
	t.Helper()
	dir := t.TempDir()
	writeFiles(t, dir, files)
	return openRig(t, dir, opts)
}

func (r *rig) reopen() *rig {
	r.t.Helper()
	check.OK(r.t, r.Close())
	return openRig(r.t, r.path, r.opts)
}

// afterKill opens a copy of the directory as it is now.
func (r *rig) afterKill() *rig {
	r.t.Helper()
	r.Settle()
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
	check.OK(r.t, r.Set(key, toBytes(values)...))
}

// begin starts an edit and writes the values that are not "-".
func (r *rig) begin(key string, values ...string) *lrudisk.Editor {
	r.t.Helper()
	e, err := r.Edit(key)
	check.OK(r.t, err)
	r.t.Cleanup(func() { runtime.KeepAlive(e) }) // or it would be aborted as forgotten
	check.OK(r.t, fill(e, values))
	return e
}

func (r *rig) hit(key string) *lrudisk.Snapshot {
	r.t.Helper()
	s, err := r.Get(key)
	check.OK(r.t, err)
	r.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (r *rig) want(key string, values ...string) {
	r.t.Helper()
	got, err := fetch(r.Cache, key)
	check.OK(r.t, err)
	check.Equal(r.t, "values of "+key, got, values)
}

func (r *rig) wantMiss(key string) {
	r.t.Helper()
	_, err := fetch(r.Cache, key)
	check.Is(r.t, err, lrudisk.ErrNotFound)
}

// wantKeys flushes, and then checks the keys and their order.
func (r *rig) wantKeys(keys ...string) {
	r.t.Helper()
	check.OK(r.t, r.Flush())
	check.Equal(r.t, "keys", slices.Collect(r.Keys()), keys, orEmpty)
}

// wantRecords checks the journal as Java sees it: without the marks. Java cannot
// read a packed one.
func (r *rig) wantRecords(records ...string) {
	r.t.Helper()
	if r.opts.Pack {
		return
	}
	body, found := strings.CutPrefix(r.file(journalName), pairHeader)
	lines := strings.Split(body, "\n")
	if !found || lines[len(lines)-1] != "" {
		r.t.Fatalf("journal is not whole: %q", r.file(journalName))
	}
	isMark := func(line string) bool { return strings.HasPrefix(line, "REMOVE ~") }
	check.Equal(r.t, "records", slices.DeleteFunc(lines[:len(lines)-1], isMark), records, orEmpty)
}

// wantFiles checks what the directory has beside the journal and the segments. The
// values that it names are small, so a packed cache must have no files for them.
func (r *rig) wantFiles(names ...string) {
	r.t.Helper()
	if r.opts.Pack {
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, ".0") || strings.HasSuffix(name, ".1") })
	}
	check.Equal(r.t, "files", r.files(), slices.Sorted(slices.Values(names)), orEmpty)
}

func (r *rig) files() (names []string) {
	r.t.Helper()
	files, err := os.ReadDir(r.path)
	check.OK(r.t, err)
	for _, f := range files {
		if f.Name() != journalName && f.Name() != lockName && (!r.opts.Pack || !isSegment(f.Name())) {
			names = append(names, f.Name())
		}
	}
	return names
}

func (r *rig) file(name string) string {
	r.t.Helper()
	data, err := os.ReadFile(filepath.Join(r.path, name))
	check.OK(r.t, err)
	return string(data)
}

func (r *rig) write(name, content string) {
	r.t.Helper()
	writeFiles(r.t, r.path, map[string]string{name: content})
}

// segments returns the paths of the segment files, without the reserve.
func (r *rig) segments() []string {
	return check.Must(filepath.Glob(filepath.Join(r.path, "segment-[1-9]*.pack")))
}

func isSegment(name string) bool { return strings.HasSuffix(name, ".pack") }

// overwrite changes the value that is stored as old, in its file or its segment.
// If with is shorter, the file ends there.
func (r *rig) overwrite(old, with string) {
	r.t.Helper()
	for _, f := range check.Must(os.ReadDir(r.path)) {
		at := strings.Index(r.file(f.Name()), old)
		if at < 0 || f.Name() == journalName {
			continue
		}
		file := check.Must(os.OpenFile(filepath.Join(r.path, f.Name()), os.O_WRONLY, 0))
		check.Must(file.WriteAt([]byte(with), int64(at)))
		if len(with) < len(old) {
			check.OK(r.t, file.Truncate(int64(at+len(with))))
		}
		check.OK(r.t, file.Close())
		return
	}
	r.t.Fatalf("no file holds %.20q", old)
}

// diskUsage returns the sum of the files' lengths.
func (r *rig) diskUsage() (total int64) {
	for _, f := range check.Must(os.ReadDir(r.path)) {
		if info, err := f.Info(); err == nil { // or else it has just been deleted
			total += info.Size()
		}
	}
	return total
}

func (r *rig) delete(name string) {
	r.t.Helper()
	check.OK(r.t, os.RemoveAll(filepath.Join(r.path, name)))
}

// contents reads every entry, and checks that the size and the files are
// exactly those of the entries. Entries that turn out damaged are left out.
func (r *rig) contents() map[string][]string {
	r.t.Helper()
	check.OK(r.t, r.Flush())
	all := make(map[string][]string)
	var size int64
	var files []string
	for key := range r.Keys() {
		values, err := fetch(r.Cache, key)
		if errors.Is(err, lrudisk.ErrCorrupt) || errors.Is(err, lrudisk.ErrNotFound) {
			continue
		}
		check.OK(r.t, err)
		all[key] = values
		for i, v := range values {
			size += int64(len(v))
			if !r.opts.Pack || len(v) > maxPacked {
				files = append(files, fmt.Sprintf("%s.%d", key, i))
			}
		}
	}
	check.Equal(r.t, "size", r.Size(), size)
	found := slices.DeleteFunc(r.files(), func(name string) bool { return strings.HasSuffix(name, ".sums") })
	check.Equal(r.t, "files", found, slices.Sorted(slices.Values(files)), orEmpty)
	return all
}

func fill(e *lrudisk.Editor, values []string) error {
	for i, v := range values {
		if v != "-" {
			if err := e.Set(i, []byte(v)); err != nil {
				return err
			}
		}
	}
	return nil
}

func fetch(c *lrudisk.Cache, key string) ([]string, error) {
	s, err := c.Get(key)
	if err != nil {
		return nil, err
	}
	defer func() { _ = s.Close() }()
	return readSnapshot(s)
}

func readSnapshot(s *lrudisk.Snapshot) ([]string, error) {
	var values []string
	for i := 0; s.Size(i) >= 0; i++ {
		data, err := io.ReadAll(s.Reader(i))
		if err != nil {
			return nil, err
		}
		values = append(values, string(data))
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
		check.OK(t, os.MkdirAll(filepath.Dir(path), 0o777))
		check.OK(t, os.WriteFile(path, []byte(content), 0o666))
	}
}

func copyDir(t testing.TB, from string) string {
	t.Helper()
	to := t.TempDir()
	check.OK(t, os.CopyFS(to, os.DirFS(from)))
	return to
}

// errOf returns the second of two results.
func errOf[T any](_ T, err error) error { return err }
