package metacache

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func faultyCache(t *testing.T, dir string) (testCache[int, string], *faultfs.FS) {
	c, fsys := textCache(t, dir), faultfs.New(dir)
	c.fs = fsys
	return c, fsys
}

func bulky(n int) string { return strconv.Itoa(n) + strings.Repeat(".", 9<<10) }

func TestFailedFileCallLosesNoEntry(t *testing.T) {
	t.Parallel()
	for name, arm := range map[string]func(*faultfs.FS, int) func() bool{
		"once": (*faultfs.FS).FailNth, "for good": (*faultfs.FS).FailFrom,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { // with the clock stopped, the calls are the same each time
				for n, more := 1, true; more; n++ {
					more = !sampled(n, 9) || failOneCall(t, n, arm)
				}
			})
		})
	}
}

func failOneCall(t *testing.T, n int, arm func(*faultfs.FS, int) func() bool) (reached bool) {
	dir, want := t.TempDir(), map[int]string{}
	c, fsys := faultyCache(t, dir)
	wasReached := arm(fsys, n)
	safe := map[int]string{} // what was set before the first fault
	for key := range 5 {
		want[key] = bulky(key)
		c.Set(key, want[key])
		if c.Err() == nil {
			safe[key] = want[key]
		}
	}
	_ = c.Flush()
	reached = wasReached()
	if got := maps.Collect(c.All()); !maps.Equal(got, want) {
		t.Fatalf("call %d: this process has %d entries of %d (%v)", n, len(got), len(want), c.Err())
	}
	next := textCache(t, dir)
	for key, value := range safe {
		if got, _ := next.Get(key); got != value {
			t.Fatalf("call %d: the next process lacks key %d", n, key)
		}
	}
	fsys.SetHook(nil)
	check.OK(t, errors.Join(c.Flush(), c.Close(), next.Revalidate()))
	if got := maps.Collect(next.All()); !maps.Equal(got, want) || next.Err() != nil || fsys.OpenFiles() != 0 {
		t.Fatalf("call %d: %d entries after recovery, Err %v, %d files open", n, len(got), next.Err(), fsys.OpenFiles())
	}
	check.OK(t, next.Close())
	return reached
}

func TestFullDiskKeepsWritesInMemory(t *testing.T) {
	t.Parallel()
	for _, free := range []int64{0, 100, 40 << 10, 100 << 10, 300 << 10} {
		dir, want := t.TempDir(), map[int]string{}
		c, fsys := faultyCache(t, dir)
		fsys.SetFree(free)
		for key := range 50 {
			want[key] = bulky(key)
			c.Set(key, want[key])
		}
		c.Delete(0)
		delete(want, 0)
		if err := c.Flush(); !errors.Is(err, faultfs.ErrFull) || !errors.Is(c.Err(), faultfs.ErrFull) {
			t.Fatalf("Flush = %v with Err %v, want a full disk", err, c.Err())
		}
		c.wantAll(want)
		c.wantWarnings(diskFailed)
		fsys.SetFree(-1)
		check.OK(t, c.Revalidate())
		textCache(t, dir).wantAll(want)
	}
}

// readOnlyFS refuses what a folder without write permission does, even to root.
type readOnlyFS struct{ vfs.FS }

func (f readOnlyFS) OpenFile(name string, flag int, perm fs.FileMode) (vfs.File, error) {
	if _, err := os.Stat(name); flag&(os.O_WRONLY|os.O_RDWR) != 0 || flag&os.O_CREATE != 0 && err != nil {
		return nil, fs.ErrPermission
	}
	return f.FS.OpenFile(name, flag, perm)
}

func TestUnwritableFolderIsStillRead(t *testing.T) {
	dir := t.TempDir()
	want := layered(t, dir)
	c := textCache(t, dir)
	c.fs = readOnlyFS{vfs.OS}
	c.wantAll(want)
	c.Set(1, "memory")
	c.Delete(3)
	want[1] = "memory"
	delete(want, 3)
	c.wantAll(want)
	c.wantWarnings(diskFailed)
	if err := c.Flush(); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("Flush = %v", err)
	}
}

func TestCacheWithoutAFolderWorksInMemory(t *testing.T) {
	for _, variable := range []string{"HOME", "XDG_CACHE_HOME", "LocalAppData", "home"} {
		t.Setenv(variable, "")
	}
	file := filepath.Join(t.TempDir(), "file")
	putText(t, file, "")
	for name, opts := range map[string]Options{
		"no home folder":  {},
		"a file as Dir":   {Dir: file},
		"DirFunc fails":   {DirFunc: func() (string, error) { return "", fs.ErrNotExist }},
		"DirFunc is mute": {DirFunc: func() (string, error) { return "", nil }},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCache[int, string](t, v1, opts)
			c.Set(1, "memory")
			if c.Flush() == nil || c.Revalidate() == nil {
				t.Error("Flush or Revalidate succeeded")
			}
			c.wantAll(map[int]string{1: "memory"})
			c.wantWarnings(diskFailed)
		})
	}
}

func TestDefaultFolderIsInTheUsersCache(t *testing.T) {
	home := t.TempDir()
	for _, variable := range []string{"HOME", "XDG_CACHE_HOME", "LocalAppData"} {
		t.Setenv(variable, home)
	}
	c := newCache[int, string](t, v1, Options{})
	c.Set(1, "kept")
	newCache[int, string](t, v1, Options{}).wantAll(map[int]string{1: "kept"})
	if file := c.current().file; !strings.HasPrefix(file, home) {
		t.Errorf("the cache is at %s", file)
	}
}

func TestFailedValidityEmptiesTheCacheUntilItWorks(t *testing.T) {
	var failure error
	c := newCache[int, string](t, func() (Token, error) { return Token{}, failure }, Options{Dir: t.TempDir()})
	c.Set(1, "disk")
	failure = errors.New("no repository")
	for range 2 {
		if err := c.Revalidate(); !errors.Is(err, failure) || !errors.Is(c.Err(), failure) {
			t.Fatalf("Revalidate = %v with Err %v", err, c.Err())
		}
		c.wantAll(nil)
		c.Set(2, "memory")
		c.wantAll(map[int]string{2: "memory"})
	}
	failure = nil
	check.OK(t, c.Revalidate())
	c.wantAll(map[int]string{1: "disk"})
	c.wantWarnings(noToken)
}

func TestDeletedFolderIsMadeAgain(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows refuses to delete a mapped file")
	}
	for name, pattern := range map[string]string{"whole": "test", "dot-folder": "test/.*"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				dir := t.TempDir()
				want := layered(t, dir)
				c := textCache(t, dir)
				c.Set(1, want[1])
				doomed, err := filepath.Glob(filepath.Join(dir, pattern))
				check.OK(t, errors.Join(err, os.RemoveAll(doomed[0])))
				time.Sleep(time.Millisecond) // which deleting takes on a real clock
				c.wantAll(want)
				c.Set(20, "after")
				c.wantWarnings(damaged)
				next := textCache(t, dir)
				next.wantAll(map[int]string{20: "after"})
				next.wantWarnings()
			})
		})
	}
}

func TestWritesReachARestoredFolder(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows refuses to delete a mapped file")
	}
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c := textCache(t, dir)
		c.Set(1, "before")
		restore(t, dir, readTree(t, dir))
		time.Sleep(time.Millisecond) // which copying takes on a real clock
		c.Set(1, "after")
		textCache(t, dir).wantAll(map[int]string{1: "after"})
	})
}

func TestPowerLossGivesNoWrongValue(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(7, 8))
	c, fsys := faultyCache(t, dir)
	const keys = 7
	for n := range rounds(80) {
		c.Set(n%keys, bulky(n))
		flushed := n%20 == 19
		if flushed {
			check.OK(t, c.Flush())
		}
		after := t.TempDir()
		check.OK(t, fsys.Crash(rng, after))
		next := textCache(t, after)
		if flushed {
			next.wantAll(maps.Collect(c.All()))
		}
		for key, value := range next.All() {
			if m, _ := strconv.Atoi(strings.TrimRight(value, ".")); value != bulky(m) || m%keys != key {
				t.Fatalf("key %d has %.20q, which it never had", key, value)
			}
		}
		next.Set(0, "healed")
		if value, _ := textCache(t, after).Get(0); value != "healed" {
			t.Fatalf("after write %d the cache does not heal", n)
		}
	}
}

func TestReadersWaitForNobody(t *testing.T) {
	dir := t.TempDir()
	want := layered(t, dir)
	writer, fsys := faultyCache(t, dir)
	reads := 0
	// At each rename the writer holds every lock that there is.
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Rename {
			reader := textCache(t, dir)
			reader.wantAll(want)
			reader.wantWarnings()
			if value, _ := writer.Get(1); value == want[1] {
				reads++
			}
		}
		return nil
	})
	check.OK(t, writer.Flush())
	if reads == 0 {
		t.Error("nothing was read during the Flush")
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestLoggerMayUseTheCache(t *testing.T) {
	dir := t.TempDir()
	layered(t, dir)
	check.OK(t, os.Truncate(tokenFile(dir, v1), 100))
	var c *Cache[int, string]
	c = New[int, string]("test", v1, Options{Dir: dir, Logger: slog.New(slog.NewTextHandler(writerFunc(func([]byte) {
		c.Set(100, "logged")
		check.OK(t, errors.Join(c.Revalidate(), c.Close()))
	}), nil))})
	if value, _ := c.Get(100); value != "logged" {
		t.Errorf("got %q", value)
	}
	check.OK(t, c.Close())
}

func TestPowerLossCostsOnlyRecentWrites(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(9, 10))
	const keys = 500
	first := textCache(t, dir)
	for key := range keys {
		first.Set(key, "on disk")
	}
	check.OK(t, first.Close())
	c, fsys := faultyCache(t, dir)
	// A journal holds no more than its process has written, so at least the first
	// third of the writes is in runs.
	for n := 1; n <= rounds(6000); n++ {
		c.Set(keys+n, strings.Repeat("v", 100))
		if n%300 != 0 {
			continue
		}
		after := t.TempDir()
		check.OK(t, fsys.Crash(rng, after))
		next := textCache(t, after)
		for key := range keys + n/3 {
			if _, ok := next.Get(key); !ok && key != keys && (key < keys || n >= 900) {
				t.Fatalf("after %d writes, entry %d is lost", n, key)
			}
		}
		check.OK(t, next.Close())
	}
}
