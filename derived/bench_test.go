package derived

import (
	"io"
	"strconv"
	"strings"
	"testing"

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
