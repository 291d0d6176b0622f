package metacache

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/codec"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
	sortedmap "github.com/larder/larder/map"
)

// The race detector is slow, so it gets a quarter of a long test's rounds, and
// one in n of a sweep's cases.
func rounds(n int) int {
	if race.Enabled {
		return n / 4
	}
	return n
}

func sampled(i, n int) bool { return !race.Enabled || i%n == 0 }

// A testCache is a cache with its log.
type testCache[K comparable, V any] struct {
	*Cache[K, V]
	t   *testing.T
	log *warntest.Log
}

// newCache stands in for a process: two caches share nothing but the files.
func newCache[K comparable, V any](t *testing.T, validity Validity, opts Options) testCache[K, V] {
	log := new(warntest.Log)
	opts.Logger = log.Logger()
	c := New[K, V]("test", validity, opts)
	c.fs = faultfs.Unsynced
	t.Cleanup(func() { check.OK(t, c.Close()) })
	return testCache[K, V]{c, t, log}
}

var v1 = Fixed("1")

func textCache(t *testing.T, dir string) testCache[int, string] {
	return newCache[int, string](t, v1, Options{Dir: dir})
}

func tokenFile(dir string, validity Validity) string {
	token, _ := validity()
	return filepath.Join(dir, "test", token.String())
}

func (c testCache[K, V]) wantAll(want map[K]V) {
	c.t.Helper()
	got := maps.Collect(c.All())
	if want == nil {
		want = map[K]V{}
	}
	if !reflect.DeepEqual(want, got) { // far quicker than cmp on thousands of entries
		c.t.Fatalf("entries (-want +got):\n%s", cmp.Diff(want, got))
	}
	clear(got)
	for key := range want {
		if value, ok := c.Get(key); ok {
			got[key] = value
		}
	}
	if !reflect.DeepEqual(want, got) {
		c.t.Fatalf("Get (-want +got):\n%s", cmp.Diff(want, got))
	}
}

// wantWarnings checks the log, and that Err agrees with it.
func (c testCache[K, V]) wantWarnings(kinds ...string) {
	c.t.Helper()
	lines := c.log.Lines()
	if !slices.EqualFunc(lines, kinds, strings.Contains) || (c.Err() != nil) != (len(kinds) > 0) {
		c.t.Fatalf("logged %q with Err %v, want %q", lines, c.Err(), kinds)
	}
}

// readTree returns the content of each file under dir, by relative path.
func readTree(t *testing.T, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	check.OK(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path], err = os.ReadFile(filepath.Join(dir, path))
		}
		return err
	}))
	return files
}

func TestCachesAgreeWithModel(t *testing.T) {
	t.Parallel()
	dir, rng, model := t.TempDir(), rand.New(rand.NewPCG(1, 2)), map[int]string{}
	caches := []testCache[int, string]{textCache(t, dir), textCache(t, dir), textCache(t, dir)}
	for step := range rounds(12_000) {
		c, key := caches[rng.IntN(len(caches))], rng.IntN(1000)-500
		want, had := model[key]
		got, ok := want, had
		switch n := rng.IntN(2000); {
		case n == 0:
			check.OK(t, c.Flush())
		case n < 10:
			check.OK(t, c.Close())
		case n < 15:
			check.OK(t, c.Revalidate())
			c.wantAll(model)
		case n < 200:
			check.OK(t, c.Revalidate())
			got, ok = c.Get(key)
		case n < 700:
			got, ok = c.Delete(key)
			delete(model, key)
		default:
			model[key] = strings.Repeat(string(rune('a'+step%26)), rng.IntN(200))
			got, ok = c.Set(key, model[key])
		}
		if got != want || ok != had {
			t.Fatalf("step %d: key %d had %q, %v, want %q, %v", step, key, got, ok, want, had)
		}
	}
	for _, c := range caches {
		c.wantWarnings()
	}
}

// The load is large enough to be compacted in the background and to get a predictor.
func TestBulkLoadWithReaders(t *testing.T) {
	t.Parallel()
	const n = 6000
	type value struct {
		N       uint32
		Ballast [1000]byte
	}
	dir := t.TempDir()
	c := newCache[[20]byte, value](t, v1, Options{Dir: dir})
	found := func(c testCache[[20]byte, value], i int) bool {
		got, ok := c.Get(benchKey(i))
		return ok && got.N == uint32(i)
	}
	written := make(chan int, 16)
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := range written {
			if !found(c, i) || !found(c, i/2) {
				t.Errorf("entry %d or %d is lost", i, i/2)
			}
		}
	})
	for i := range n {
		c.Set(benchKey(i), value{N: uint32(i)})
		if i%4 == 0 {
			written <- i
		}
	}
	close(written)
	wg.Wait()
	check.OK(t, c.Close())
	next := newCache[[20]byte, value](t, v1, Options{Dir: dir})
	for i := range n {
		if !found(next, i) {
			t.Fatalf("entry %d is lost", i)
		}
	}
	c.wantWarnings()
	next.wantWarnings()
}

func TestCloseRacesWithCalls(t *testing.T) {
	t.Parallel()
	const workers, each = 3, 300
	dir, want := t.TempDir(), map[int]string{}
	c, value := textCache(t, dir), strings.Repeat("v", 200)
	var wg sync.WaitGroup
	for w := range workers {
		for i := range each {
			want[w*each+i] = value
		}
		wg.Go(func() {
			for key := w * each; key < (w+1)*each; key++ {
				c.Set(key, value)
				if _, ok := c.Get(key); !ok {
					t.Errorf("key %d is missing after its Set", key)
				}
				var err error
				switch key % 60 {
				case 1, 21, 41:
					err = c.Close()
				case 10:
					err = c.Flush()
				case 30:
					err = c.Revalidate()
				case 50:
					if _, ok := maps.Collect(c.All())[key]; !ok {
						t.Errorf("All lacks key %d", key)
					}
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	c.wantWarnings()
	textCache(t, dir).wantAll(want)
}

func TestAllIsAnOrderedSnapshot(t *testing.T) {
	c := textCache(t, t.TempDir())
	c.Set(10, "")
	c.Set(-3, "")
	check.OK(t, c.Flush())
	c.Set(2, "")
	var keys []int
	for key := range c.All() {
		keys = append(keys, key)
		c.Delete(10)
		c.Set(key+1, "")
		check.OK(t, errors.Join(c.Flush(), c.Close()))
	}
	if diff := cmp.Diff([]int{-3, 2, 10}, keys); diff != "" {
		t.Error(diff)
	}
}

func TestTokenFileIsASortedMap(t *testing.T) {
	dir := t.TempDir()
	c := textCache(t, dir)
	var want sortedmap.Map[int, string]
	for i := range 50 {
		c.Set(i*7%50, "value")
		want.Set(i, "value")
	}
	c.Delete(3)
	want.Delete(3)
	check.OK(t, c.Flush())
	serialized, err := want.MarshalBinary()
	check.OK(t, err)
	file, err := os.ReadFile(tokenFile(dir, v1))
	check.OK(t, err)
	if diff := cmp.Diff(append([]byte("MTAC\x00\x00\x00\x01"), serialized...), file); diff != "" {
		t.Fatal(diff)
	}

	// On its own, the file is a whole cache.
	elsewhere := t.TempDir()
	putText(t, tokenFile(elsewhere, v1), string(file))
	moved := textCache(t, elsewhere)
	moved.wantAll(maps.Collect(want.All()))
	moved.Set(3, "added")
	want.Set(3, "added")
	textCache(t, elsewhere).wantAll(maps.Collect(want.All()))
	moved.wantWarnings()
}

func TestValuesAreCopied(t *testing.T) {
	c := newCache[string, []byte](t, v1, Options{Dir: t.TempDir()})
	value := []byte("abc")
	c.Set("", value)
	value[0] = 'x'
	for range 2 {
		got, _ := c.Get("")
		got[1] = 'x'
		for _, got := range c.All() {
			got[2] = 'x'
		}
		c.wantAll(map[string][]byte{"": []byte("abc")})
		check.OK(t, c.Flush())
	}
}

func TestEmptyValuesAreNotDeletions(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c, want := newCache[uint16, struct{}](t, v1, Options{Dir: dir}), map[uint16]struct{}{}
	for key := range uint16(rounds(12_000)) {
		c.Set(key, struct{}{})
		want[key] = struct{}{}
		if key%10 == 0 {
			c.Delete(key / 2)
			delete(want, key/2)
		}
	}
	if got := maps.Collect(newCache[uint16, struct{}](t, v1, Options{Dir: dir}).All()); !maps.Equal(got, want) {
		t.Errorf("got %d keys, want %d", len(got), len(want))
	}
}

func TestUnencodableValueDeletesItsKey(t *testing.T) {
	type node struct{ Next *node }
	cycle := new(node)
	cycle.Next = cycle
	dir := t.TempDir()
	c := newCache[string, *node](t, v1, Options{Dir: dir})
	c.Set("k", new(node))
	if _, replaced := c.Set("k", cycle); !replaced || !errors.Is(c.Err(), ErrTooLarge) {
		t.Errorf("replaced %v, Err %v", replaced, c.Err())
	}
	longest := strings.Repeat("k", codec.MaxKeySize)
	c.Set(longest, new(node))
	c.Set(longest+"k", new(node))
	if _, ok := c.Get(longest + "k"); ok {
		t.Error("a key beyond the limit is a hit")
	}
	c.wantWarnings(unencodable)
	newCache[string, *node](t, v1, Options{Dir: dir}).wantAll(map[string]*node{longest: {}})
}

func TestValueLargerThanAJournal(t *testing.T) {
	dir, want := t.TempDir(), map[int]string{1: strings.Repeat("x", 3<<20), 2: "small"}
	c := textCache(t, dir)
	c.Set(1, want[1])
	c.Set(2, want[2])
	textCache(t, dir).wantAll(want)
}

func TestReadOnlyLeavesTheDiskAlone(t *testing.T) {
	dir := t.TempDir()
	c := newCache[int, string](t, v1, Options{Dir: dir, ReadOnly: true, MaxBytes: 1})
	c.Set(1, "memory")
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		t.Errorf("a read-only cache made %v", entries)
	}
	writer := textCache(t, dir)
	for key := range 3 {
		writer.Set(key, "disk")
	}
	newCache[int, string](t, Fixed("other"), Options{Dir: dir}).Set(0, "")
	before := readTree(t, dir)
	check.OK(t, c.Revalidate())
	c.Delete(2)
	check.OK(t, c.Flush())
	c.wantAll(map[int]string{0: "disk", 1: "memory"})
	c.wantWarnings()
	if !maps.EqualFunc(before, readTree(t, dir), bytes.Equal) {
		t.Error("a read-only cache has changed the files")
	}
}

func TestBadDeclarationsAreRefused(t *testing.T) {
	for want, call := range map[string]struct {
		name     string
		validity Validity
		opts     Options
	}{
		"must match":       {"", v1, Options{}},
		`"../x": invalid`:  {"../x", v1, Options{}},
		`"é": invalid`:     {"é", v1, Options{}},
		"longer than 255":  {strings.Repeat("n", 256), v1, Options{}},
		"validity":         {"n", nil, Options{}},
		"Options.DirFunc":  {"n", v1, Options{Dir: "d", DirFunc: GitDir}},
		"Options.MaxAge":   {"n", v1, Options{MaxAge: -time.Second}},
		"Options.MaxBytes": {"n", v1, Options{MaxBytes: -1}},
	} {
		if _, err := Open[int, int](call.name, call.validity, call.opts); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrInvalid with %q", err, want)
		}
	}
	defer func() {
		if err, _ := recover().(error); !errors.Is(err, ErrType) || !strings.Contains(err.Error(), "Hook") {
			t.Errorf("New panicked with %v, want ErrType naming the field", err)
		}
	}()
	New[int, struct{ Hook func() }]("n", v1, Options{})
}

func TestTokenIsComputedOnlyWhenAsked(t *testing.T) {
	dir, tokens, dirs := t.TempDir(), 0, 0
	validity := func() (Token, error) { tokens++; return Token{}, nil }
	opts := Options{DirFunc: func() (string, error) { dirs++; return dir, nil }}
	c := newCache[int, int](t, validity, opts)
	want := func(step string, wantTokens, wantDirs int) {
		t.Helper()
		if tokens != wantTokens || dirs != wantDirs {
			t.Errorf("after %s: %d tokens and %d folders, want %d and %d", step, tokens, dirs, wantTokens, wantDirs)
		}
	}
	check.OK(t, c.Close())
	c.Stats()
	c.wantWarnings()
	want("New", 0, 0)
	c.Set(1, 1)
	check.OK(t, errors.Join(c.Flush(), c.Close(), c.Close()))
	c.wantAll(map[int]int{1: 1})
	want("use", 1, 1)
	check.OK(t, c.Revalidate())
	want("Revalidate", 2, 1)
	opened, err := Open[int, int]("test", validity, opts)
	check.OK(t, err)
	want("Open", 3, 2)
	check.OK(t, opened.Close())
}

func TestRelativeDirStaysPut(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	c := textCache(t, "relative")
	c.Set(1, "a")
	t.Chdir(t.TempDir())
	check.OK(t, c.Flush())
	c.Set(2, "b")
	textCache(t, filepath.Join(dir, "relative")).wantAll(map[int]string{1: "a", 2: "b"})
}

func TestStatsAndAllocations(t *testing.T) {
	c := newCache[[20]byte, uint32](t, v1, Options{Dir: t.TempDir()})
	c.Set(benchKey(1), 1)
	check.OK(t, c.Flush())
	c.Set(benchKey(2), 2)
	const runs = 100
	if allocs := testing.AllocsPerRun(runs-1, func() {
		for i := range 3 {
			c.Get(benchKey(i))
		}
	}); allocs != 0 {
		t.Errorf("Get allocates %v times", allocs)
	}
	if got, want := c.Stats(), (Stats{Hits: 2 * runs, Misses: runs}); got != want {
		t.Errorf("Stats = %+v, want %+v", got, want)
	}
	i := 0
	if allocs := testing.AllocsPerRun(500, func() { i++; c.Set(benchKey(i), 0) }); allocs != 0 {
		t.Errorf("Set allocates %v times", allocs)
	}
}
