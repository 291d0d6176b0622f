package derived

import (
	"io"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
)

// These are for profiling. The comparisons are in internal/bench.

func BenchmarkGet(b *testing.B) {
	const objects, size = 1000, 64 << 10
	c := openAt(b, b.TempDir())
	for i := range objects {
		put(b, c, strconv.Itoa(i), noise(uint64(i), size))
	}
	buf := make([]byte, size)
	for name, use := range map[string]func(*Handle) error{
		"Path": func(h *Handle) error { _, err := h.Path(); return err },
		"Read": func(h *Handle) error { _, err := io.ReadFull(h, buf); return err },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				h, err := c.Get(background, strconv.Itoa(i%objects), nil)
				if err != nil || use(h) != nil || h.Close() != nil {
					b.Fatal("cannot read", err)
				}
			}
		})
	}
}

func BenchmarkSaveThatEvicts(b *testing.B) {
	c := openAt(b, b.TempDir())
	check.OK(b, c.SetLimits(Limits{Total: 1000}))
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if _, err := c.Save(background, strconv.Itoa(i), strings.NewReader(strconv.Itoa(i)), SaveOptions{}); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkWarmBuild is what the go command asks for when it builds net/http and nothing has changed.
func BenchmarkWarmBuild(b *testing.B) {
	const objects = 553
	dir, opts := b.TempDir(), SaveOptions{Attrs: Attrs{"gocacheprog": "1"}}
	name := func(i int) string { return "go/" + strings.Repeat("0", 61) + strconv.Itoa(i) }
	c := openAt(b, dir)
	for i := range objects {
		put(b, c, name(i), name(i), opts)
	}
	check.OK(b, c.Close())
	b.ReportAllocs()
	for b.Loop() {
		c := check.Must(Open(dir, Options{PathGrace: time.Hour}))
		for i := range objects {
			check.Must(check.Must(c.Get(background, name(i), opts.Attrs)).Path())
		}
		check.OK(b, c.Close())
	}
}
