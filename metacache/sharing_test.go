package metacache

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func (c testCache[K, V]) wantValue(key K, want V, wantOK bool) {
	c.t.Helper()
	if got, ok := c.Get(key); ok != wantOK || !reflect.DeepEqual(got, want) {
		c.t.Fatalf("Get(%v) = %.20v, %v, want %.20v, %v", key, got, ok, want, wantOK)
	}
}

func TestGetSeesEveryWriteThatHasReturned(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { // with the clock stopped, no reader has another reason to look
		dir, rng, model := t.TempDir(), rand.New(rand.NewPCG(9, 9)), map[int]string{}
		readers := []testCache[int, string]{newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true}), textCache(t, dir)}
		for _, r := range readers {
			r.wantAll(nil) // before there is anything on disk
		}
		writers := []testCache[int, string]{textCache(t, dir), textCache(t, dir)}
		for step := range rounds(3000) {
			w, key := writers[rng.IntN(2)], rng.IntN(50)
			switch n := rng.IntN(200); {
			case n < 2:
				check.OK(t, w.Flush())
			case n < 4:
				check.OK(t, w.Close())
			case n < 5:
				check.OK(t, w.Clear())
				clear(model)
			case n < 50:
				w.Delete(key)
				delete(model, key)
			default:
				model[key] = strconv.Itoa(step) + strings.Repeat(".", rng.IntN(2000))
				w.Set(key, model[key])
			}
			want, ok := model[key]
			r := slices.Concat(readers, writers)[rng.IntN(4)]
			if step%7 == 0 {
				check.Equal(t, "Len", r.Len(), len(model))
			}
			r.wantValue(key, want, ok)
		}
		for _, c := range slices.Concat(readers, writers) {
			c.wantAll(model)
			c.wantWarnings()
		}
	})
}

func TestGetKeepsUpWithAConcurrentWriter(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writer, reader := textCache(t, dir), textCache(t, dir)
	var written, done atomic.Int64
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for done.Load() == 0 {
				least := written.Load()
				value, _ := reader.Get(1)
				if n, _ := strconv.Atoi(strings.TrimRight(value, ".")); int64(n) < least {
					t.Errorf("read write %d after write %d had returned", n, least)
					return
				}
				runtime.Gosched()
			}
		})
	}
	for n := 1; n <= rounds(1200); n++ {
		writer.Set(1, bulky(n))
		written.Store(int64(n))
	}
	done.Store(1)
	wg.Wait()
	reader.wantWarnings()
}

func TestGetMakesNoSystemCallWhileNothingIsNew(t *testing.T) {
	for _, opts := range []Options{{}, {ReadOnly: true}, {MaxTokenBytes: 1 << 20}} {
		for _, flush := range []bool{false, true} {
			opts.Dir = t.TempDir()
			if m := vfs.MountOf(opts.Dir); m.Indirect || m.Overlay && opts.ReadOnly {
				continue // there it has to poll
			}
			writer, c, fsys := textCache(t, opts.Dir), newCache[int, string](t, v1, opts), faultfs.New(opts.Dir)
			c.fs = fsys
			writer.Set(1, "value")
			if flush {
				check.OK(t, writer.Flush())
			}
			c.Get(1)
			before := fsys.Calls()
			for range 5000 {
				c.wantValue(1, "value", true)
				c.wantValue(2, "", false)
			}
			check.Equal(t, "calls", fsys.Calls(), before)
		}
	}
}

func TestLoadYieldsToAnotherProcess(t *testing.T) {
	type cache = testCache[int, string]
	flush := func(c cache) { check.OK(c.t, c.Flush()) }
	for name, test := range map[string]struct {
		during func(cache)
		want   map[int]string
	}{
		"Set":            {func(c cache) { c.Set(1, "set") }, map[int]string{1: "set"}},
		"Set of nothing": {func(c cache) { c.Set(1, "") }, map[int]string{1: ""}},
		"Set and Flush":  {func(c cache) { c.Set(1, "set"); flush(c) }, map[int]string{1: "set"}},
		"Delete":         {func(c cache) { c.Delete(1) }, nil},
		"Set and Delete": {func(c cache) { c.Set(1, "set"); c.Delete(1); flush(c) }, nil},
		"Clear":          {func(c cache) { check.OK(c.t, c.Clear()) }, nil},
		"many other keys": {func(c cache) {
			for key := range 1000 {
				c.Delete(2 + key)
			}
		}, map[int]string{1: "loaded"}},
		"Delete among many": {func(c cache) {
			for key := range 5000 {
				c.Delete(1 + key)
			}
		}, nil},
		"another key": {func(c cache) { c.Set(2, "set"); c.Delete(2); flush(c) }, map[int]string{1: "loaded"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			c, other := textCache(t, dir), textCache(t, dir)
			value, err := c.GetOrLoad(t.Context(), 1, func(context.Context) (string, error) {
				test.during(other)
				return "loaded", nil
			})
			if value != "loaded" || err != nil {
				t.Errorf("got %q, %v", value, err)
			}
			c.wantAll(test.want)
			other.wantAll(test.want)
		})
	}
}

func TestClearIsLocalWhereTheDiskCannotBeWritten(t *testing.T) {
	dir := t.TempDir()
	want := layered(t, dir)
	reader := newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true})
	check.OK(t, reader.Clear())
	reader.Set(1, "memory")
	reader.wantAll(map[int]string{1: "memory"})

	c, fsys := faultyCache(t, dir)
	c.Get(1)
	fsys.SetFree(0)
	check.Is(t, c.Clear(), faultfs.ErrFull)
	c.Set(2, "after")
	c.wantAll(map[int]string{2: "after"})
	textCache(t, dir).wantAll(want)
	fsys.SetFree(-1)
	check.OK(t, c.Revalidate())
	textCache(t, dir).wantAll(map[int]string{2: "after"})
}

func TestClearFreesTheDisk(t *testing.T) {
	dir := t.TempDir()
	layered(t, dir)
	check.OK(t, textCache(t, dir).Clear())
	textCache(t, dir).wantAll(nil)
	if size := diskUse(t, dir); size > 8<<10 {
		t.Errorf("%d bytes are left", size)
	}
}

func TestWritesKeptInMemoryYieldAndReachTheDisk(t *testing.T) {
	for name, next := range map[string]func(testCache[int, string]){
		"at Close":      func(c testCache[int, string]) { check.OK(c.t, c.Close()) },
		"at Revalidate": func(c testCache[int, string]) { check.OK(c.t, c.Revalidate()) },
		"at a later write": func(c testCache[int, string]) {
			time.Sleep(time.Second)
			c.Delete(999)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				dir := t.TempDir()
				want := layered(t, dir)
				c, fsys := faultyCache(t, dir)
				c.Get(0)
				fsys.SetFree(0)
				stoppedCalls["Set"](c, want)
				stoppedCalls["GetOrLoad"](c, want)
				want[1] = "in memory"
				c.Set(1, want[1])
				c.Delete(3)
				delete(want, 3)
				c.wantAll(want)
				c.wantWarnings(diskFailed)

				other := textCache(t, dir)
				want[109], want[209] = "later than the Set", "later than the load"
				other.Set(109, want[109])
				other.Set(209, want[209])
				c.wantAll(want)
				fsys.SetFree(-1)
				next(c)
				for key, value := range want {
					if key < 200 || key == 209 { // the other loads may lapse
						other.wantValue(key, value, true)
					}
				}
				other.wantValue(3, "", false)
			})
		})
	}
}

func TestFlushFinishesBesideABulkLoad(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	loader, c := textCache(t, dir), textCache(t, dir)
	n := rounds(2400)
	var wg sync.WaitGroup
	var done atomic.Bool
	wg.Go(func() {
		defer done.Store(true)
		for key := range n {
			loader.Set(key, bulky(key))
		}
	})
	for !done.Load() {
		if err := c.Flush(); err != nil {
			t.Error(err)
		}
	}
	wg.Wait()
	check.Equal(t, "Len", c.Len(), n)
	loader.wantWarnings()
}

func TestBulkLoadLeavesLittleToReplay(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := textCache(t, dir)
	for key := range rounds(4000) {
		c.Set(key, bulky(key))
		if key%50 != 0 {
			continue
		}
		// The manifest has 25 bytes for each layer, of which the first is its kind.
		listing, journals := check.Must(os.ReadFile(check.Must(filepath.Glob(filepath.Join(dir, "test", ".*", "manifest")))[0])), 0
		for at := 32; listing[at] == 'J'; at += 25 {
			journals++
		}
		if journals > 2 {
			t.Fatalf("%d journals after %d writes", journals, key)
		}
	}
}

func TestLoadsKeptInMemoryYieldToLaterWrites(t *testing.T) {
	dir := t.TempDir()
	writer, c := textCache(t, dir), newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true})
	writer.Set(1, "deleted before the load")
	writer.Delete(1)
	for key := range 5 {
		check.Must(c.GetOrLoad(t.Context(), key, func(context.Context) (string, error) { return "loaded", nil }))
	}
	writer.Set(2, "later")
	writer.Delete(3)
	old, _ := c.Delete(4)
	check.Equal(t, "the deleted value", old, "loaded")
	c.wantAll(map[int]string{0: "loaded", 1: "loaded", 2: "later"})
	c.wantValue(3, "", false)
	check.OK(t, writer.Clear())
	c.wantValue(0, "", false)
	c.wantAll(nil)
}

func TestGetMissesWhileItCannotCatchUp(t *testing.T) {
	dir := t.TempDir()
	c, fsys := faultyCache(t, dir)
	c.Set(1, "old")
	check.OK(t, c.Flush())
	textCache(t, dir).Set(1, "new")
	fsys.FailFrom(1)
	c.wantValue(1, "", false)
	c.wantAll(nil)
	fsys.SetHook(nil)
	c.wantAll(map[int]string{1: "new"})
}

func TestWriterTellsReadersOfADeletedFolder(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows refuses to delete a mapped file")
	}
	dir := t.TempDir()
	c, writer := textCache(t, dir), textCache(t, dir)
	writer.Set(1, "old")
	c.Get(1)
	check.OK(t, errors.Join(os.RemoveAll(filepath.Join(dir, "test")), writer.Revalidate()))
	for _, value := range []string{"new", "newer"} {
		writer.Set(1, value)
		c.wantValue(1, value, true)
		check.OK(t, writer.Flush())
	}
}

func TestJournalsOfABulkLoadAreMergedOnce(t *testing.T) {
	t.Parallel()
	sound, want := t.TempDir(), map[int]string{}
	writer := textCache(t, sound)
	for key := range 185 { // which leaves most of a large journal
		want[key] = bulky(key)
		writer.Set(key, want[key])
	}
	check.OK(t, writer.Close())
	for _, firstFails := range []bool{false, true} {
		dir := t.TempDir()
		check.OK(t, os.CopyFS(dir, os.DirFS(sound)))
		first, fsys := faultyCache(t, dir)
		if firstFails { // as it does if its process exits at once
			fsys.SetFree(0)
		}
		first.wantValue(0, want[0], true)
		check.OK(t, first.Close())
		check.Equal(t, "journals are left", len(inDotFolder(dir, "*.journal")) > 0, firstFails)
		first.wantWarnings()
		next := textCache(t, dir)
		next.wantValue(0, want[0], true)
		check.Equal(t, "journals", len(inDotFolder(dir, "*.journal")), 0)
		next.wantAll(want)
	}
}

func TestSetKeptInMemoryYieldsToALaterDeletion(t *testing.T) {
	type cache = testCache[int, string]
	for name, later := range map[string]func(cache){
		"Delete":         func(c cache) { c.Delete(500) },
		"Clear":          func(c cache) { check.OK(c.t, c.Clear()) },
		"Set and Delete": func(c cache) { c.Set(500, "newer"); c.Delete(500) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			layered(t, dir)
			c, fsys := faultyCache(t, dir)
			c.Get(0)
			fsys.SetFree(0)
			c.Set(500, strings.Repeat("older", 10<<10))
			c.wantWarnings(diskFailed)
			other := textCache(t, dir)
			later(other)
			c.wantValue(500, "", false)
			check.Equal(t, "Len", c.Len(), other.Len())
			fsys.SetFree(-1)
			check.OK(t, c.Close())
			other.wantValue(500, "", false)
		})
	}
}
