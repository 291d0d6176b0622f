package sample

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/larder/larder/lrudisk"
)

var diskOptions = lrudisk.Options{MaxBytes: 1 << 30, ValueCount: 2, AppVersion: 7}

// diskEntries is how many entries are written. The last is then removed.
const diskEntries = 12

func diskValues(i int) [][]byte { return [][]byte{content(i, i), content(-i, i*i*9000)} }

func writeLRUDisk(p Place) {
	c := must(lrudisk.Open(p.Dir, diskOptions))
	for i := range diskEntries {
		ok(c.Set(fmt.Sprint(i), []byte("stale"), nil))
		ok(c.Set(fmt.Sprint(i), diskValues(i)...))
	}
	ok(c.Remove(fmt.Sprint(diskEntries - 1)))
	ok(must(c.Get("3")).Close())
	ok(os.WriteFile(p.path("order"), []byte(diskOrder(c)), 0o666))
	ok(must(c.Edit("3")).Set(0, []byte("never committed")))
}

func diskOrder(c *lrudisk.Cache) string { return strings.Join(slices.Collect(c.Keys()), " ") }

func readLRUDisk(p Place) {
	c := must(lrudisk.Open(p.Dir, diskOptions))
	same("entries", c.Len(), diskEntries-1)
	same("order of use", diskOrder(c), string(must(os.ReadFile(p.path("order")))))
	for i := range diskEntries - 1 {
		s := must(c.Get(fmt.Sprint(i)))
		same("values", [][]byte{must(io.ReadAll(s.Reader(0))), must(io.ReadAll(s.Reader(1)))}, diskValues(i))
		ok(s.Close())
	}
	ok(c.Close())
}
