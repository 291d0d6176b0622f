package metacache

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

// These serve for profiling. internal/bench has the comparison with peers.

const benchEntries = 1 << 20

func benchKey(i int) (key [20]byte) {
	binary.LittleEndian.PutUint64(key[:], rand.NewPCG(uint64(i), 1).Uint64())
	return key
}

func benchCache(b *testing.B, entries int) *Cache[[20]byte, uint32] {
	c := New[[20]byte, uint32]("bench", Fixed("1"), Options{Dir: b.TempDir()})
	for i := range entries {
		c.Set(benchKey(i), uint32(i))
	}
	return c
}

func BenchmarkGet(b *testing.B) {
	for name, entries := range map[string]int{"small": 1 << 10, "large": benchEntries} {
		b.Run(name, func(b *testing.B) {
			c, keys := benchCache(b, entries), make([][20]byte, entries)
			defer func() { _ = c.Close() }()
			for i := range keys {
				keys[i] = benchKey(i)
			}
			if err := c.Flush(); err != nil {
				b.Fatal(err)
			}
			for i := 0; b.Loop(); i++ {
				if n, _ := c.Get(keys[i&(entries-1)]); int(n) != i&(entries-1) {
					b.Fatal("wrong value")
				}
			}
		})
	}
}

func BenchmarkSet(b *testing.B) {
	for b.Loop() {
		_ = benchCache(b, benchEntries).Close()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/benchEntries, "ns/entry")
}
