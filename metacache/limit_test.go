package metacache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func diskUse(t *testing.T, dir string) (size int64) {
	check.OK(t, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			size += check.Must(entry.Info()).Size()
		}
		return err
	}))
	return size
}

func TestMaxTokenBytesKeepsWhatEachRunReads(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		limit, valueSize int
		hot, fresh       float64 // what each run reads and writes, as shares of the limit
		runs             int
	}{
		"small runs":            {256 << 10, 100, 0.3, 0.02, 160},
		"most is read":          {256 << 10, 100, 0.6, 0.1, 40},
		"tiny values":           {64 << 10, 0, 0.5, 0.3, 60},
		"large values":          {1 << 20, 50 << 10, 0.3, 0.1, 40},
		"the least limit":       {32 << 10, 50, 0.2, 0.1, 60},
		"each run floods":       {128 << 10, 30, 0.25, 3, 5},
		"a flood past the wrap": {64 << 10, 1000, 0.25, 20, 4},
		"past the clock's wrap": {64 << 10, 500, 0.25, 0.5, 40},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, value := t.TempDir(), strings.Repeat("v", test.valueSize)
			entries := func(share float64) int { return max(1, int(share*float64(test.limit))/(test.valueSize+28)) }
			hot, next := entries(test.hot), 0
			for run := range max(3, rounds(test.runs)) {
				c, fsys := newCache[[20]byte, string](t, v1, Options{Dir: dir, MaxTokenBytes: int64(test.limit)}), faultfs.New(os.DevNull)
				c.fs = fsys
				fsys.SetHook(func(op faultfs.Op, _ string) error {
					if op == faultfs.Rename { // when the inputs and the output of a compaction are both there
						if size := diskUse(t, dir); size >= 2*int64(test.limit) && test.limit > 64<<10 {
							t.Errorf("run %d: %d bytes during a compaction", run, size)
						}
					}
					return nil
				})
				for i := range hot {
					if _, ok := c.Get(benchKey(-1 - i)); !ok && run > 0 {
						t.Fatalf("run %d: entry %d of the %d that every run reads is gone", run, i, hot)
					} else if !ok {
						c.Set(benchKey(-1-i), value)
					}
				}
				for range entries(test.fresh) {
					next++
					c.Set(benchKey(next), value)
				}
				c.wantValue(benchKey(next), value, true)
				c.wantWarnings()
				check.OK(t, c.Close())
				if size := diskUse(t, dir); size >= 2*int64(test.limit) {
					t.Fatalf("run %d: %d bytes", run, size)
				}
			}
		})
	}
}

func TestEvictionTakesTheOldestAndRevivesNothing(t *testing.T) {
	t.Parallel()
	const limit, keys = 128 << 10, 3000
	dir, rng, model := t.TempDir(), rand.New(rand.NewPCG(1, 1)), map[int]string{}
	opts := Options{Dir: dir, MaxTokenBytes: limit}
	caches := []testCache[int, string]{newCache[int, string](t, v1, opts), newCache[int, string](t, v1, opts)}
	var order []int
	for step := range rounds(12_000) {
		c, key := caches[rng.IntN(2)], rng.IntN(keys)
		if rng.IntN(10) == 0 {
			c.Delete(key)
			delete(model, key)
			continue
		}
		model[key] = fmt.Sprintf("%0100d", step)
		c.Set(key, model[key])
		order = append(order, key)
	}
	got := maps.Collect(caches[0].All())
	for key, value := range got {
		check.Equal(t, "value", value, model[key])
	}
	for _, key := range order[len(order)-limit/2/120:] {
		check.Equal(t, "a recent value", got[key], model[key])
	}
	if len(got) == len(model) {
		t.Error("nothing was evicted")
	}
}

func TestLoweredLimitHoldsFromTheNextOpen(t *testing.T) {
	dir := t.TempDir()
	c := newCache[int, string](t, v1, Options{Dir: dir, MaxTokenBytes: 64 << 20})
	for key := range 100 {
		c.Set(key, bulky(key))
	}
	check.OK(t, errors.Join(c.Flush(), c.Close()))
	check.Equal(t, "Len under the limit", c.Len(), 100)
	const limit = 100 << 10
	c = newCache[int, string](t, v1, Options{Dir: dir, MaxTokenBytes: limit})
	if n, size := c.Len(), diskUse(t, dir); n == 0 || size > 2*limit {
		t.Errorf("%d entries in %d bytes", n, size)
	}
}

func TestEntryBeyondTheLimitReachesItsCallers(t *testing.T) {
	c := newCache[int, string](t, v1, Options{Dir: t.TempDir(), MaxTokenBytes: 64 << 10})
	huge := strings.Repeat("v", 1<<20)
	c.Set(1, "outdated")
	c.Set(2, "kept")
	c.Set(1, huge)
	value, err := c.GetOrLoad(t.Context(), 3, func(context.Context) (string, error) { return huge, nil })
	if value != huge || err != nil {
		t.Errorf("GetOrLoad = %.20q, %v", value, err)
	}
	c.wantAll(map[int]string{2: "kept"})
	c.wantWarnings(unencodable)
	check.Is(t, c.Err(), ErrTooLarge)

	_, err = Open[int, int]("test", v1, Options{MaxTokenBytes: -1})
	check.Is(t, err, ErrInvalid)
}

func TestLargeValueDoesNotEvictWhatIsRead(t *testing.T) {
	const limit, hot = 256 << 10, 500
	dir := t.TempDir()
	for run := range 5 {
		c := newCache[int, string](t, v1, Options{Dir: dir, MaxTokenBytes: limit})
		for key := range hot {
			if _, ok := c.Get(key); !ok && run > 0 {
				t.Fatalf("run %d: entry %d is gone", run, key)
			} else if !ok {
				c.Set(key, strings.Repeat("v", 200))
			}
		}
		c.Set(hot+run, strings.Repeat("v", limit*4/10))
		check.OK(t, c.Close())
	}
}

// peakFS returns a file system that fails the test if dir ever takes twice the limit.
func peakFS(t *testing.T, dir string, limit int64) *faultfs.FS {
	fsys := faultfs.New(os.DevNull)
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		if op != faultfs.Rename && op != faultfs.Sync {
			return nil
		}
		paths := append(inDotFolder(dir, "*"), tokenFile(dir, v1))
		var size int64
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil {
				size += info.Size()
			}
		}
		// The sum means nothing if files have come or gone meanwhile.
		if size >= 2*limit && slices.Equal(paths[:len(paths)-1], inDotFolder(dir, "*")) {
			t.Errorf("%d bytes in %q", size, paths)
		}
		return nil
	})
	return fsys
}

func TestDiskUseStaysUnderTwiceTheLimit(t *testing.T) {
	t.Parallel()
	const limit = 256 << 10
	for name, test := range map[string]struct{ processes, largest int }{
		"values of any size":      {1, limit/2 - 100},
		"side by side":            {5, 2000},
		"large ones side by side": {3, limit/2 - 100},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { // so that no process seems to be stopped
				dir := t.TempDir()
				var wg sync.WaitGroup
				for process := range test.processes {
					c := newCache[int, string](t, v1, Options{Dir: dir, MaxTokenBytes: limit})
					c.fs = peakFS(t, dir, limit)
					wg.Go(func() {
						rng := rand.New(rand.NewPCG(uint64(process), 1))
						for written := 0; written < 20*limit/test.processes; {
							key, size := rng.Int(), rng.IntN(test.largest>>rng.IntN(4))
							c.Get(key)
							c.Set(key, strings.Repeat("v", size))
							written += size
							if rng.IntN(50) == 0 {
								_ = c.Flush() // Err has it
							}
						}
						if err := c.Err(); err != nil {
							t.Error(err)
						}
					})
				}
				wg.Wait()
			})
		})
	}
}
