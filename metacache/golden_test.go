package metacache

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
)

var writeGolden = flag.Bool("write-golden", false, "write the files of testdata/metacache that are missing")

// The golden files are a token's file, a run and a journal for each kind of
// layout. Every later release must read them.
func TestGoldenFilesAreRead(t *testing.T) {
	type symbol struct {
		Name  string
		Lines []int
	}
	for _, version := range []string{"v1", "v2"} {
		t.Run(version+"/fixed", func(t *testing.T) {
			testGolden(t, version, "fixed", benchKey, func(n int) [4]uint32 { return [4]uint32{uint32(n), 1, 2, 3} })
		})
		t.Run(version+"/variable", func(t *testing.T) {
			testGolden(t, version, "variable",
				func(n int) string { return strings.Repeat("dir/", n%5) + string(rune('A'+n)) },
				func(n int) symbol { return symbol{"Name", []int{n, -n}} })
		})
	}
}

func testGolden[K comparable, V any](t *testing.T, version, name string, key func(int) K, value func(int) V) {
	golden, want := filepath.Join("..", "testdata", "metacache", version, name), map[K]V{}
	write := func(set func(K, V), remove func(K), flush func()) {
		for n := range 1200 {
			set(key(n), value(n))
		}
		flush()
		remove(key(100))
		for n := range 1100 { // more than a journal holds
			set(key(n%20), value(-n))
		}
		remove(key(101))
		remove(key(0))
	}
	write(func(k K, v V) { want[k] = v }, func(k K) { delete(want, k) }, func() {})
	if _, err := os.Stat(golden); err != nil && *writeGolden {
		c := newCache[K, V](t, v1, Options{Dir: golden})
		write(func(k K, v V) { c.Set(k, v) }, func(k K) { c.Delete(k) }, func() {
			check.OK(t, c.Flush())
			check.OK(t, c.Close())
		})
	}

	dir := t.TempDir()
	check.OK(t, os.CopyFS(dir, os.DirFS(golden)))
	c := newCache[K, V](t, v1, Options{Dir: dir})
	c.wantAll(want)
	want[key(1)] = value(7)
	c.Set(key(1), value(7))
	newCache[K, V](t, v1, Options{Dir: dir}).wantAll(want)
	check.OK(t, c.Flush())
	c.wantAll(want)
	c.wantWarnings()
}
