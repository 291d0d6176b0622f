package lrudisk

import (
	"fmt"
	"io"
	"testing"
)

// These are for profiling. internal/bench/lrudisk compares with other caches.

func filled(b *testing.B, size int) (*Cache, []string) {
	c := must(Open(b.TempDir(), Options{MaxBytes: 1 << 40}))
	b.Cleanup(func() { ok(b, c.Close()) })
	keys := make([]string, min(1000, 32<<20/size))
	for i := range keys {
		keys[i] = fmt.Sprintf("%032x", i)
		ok(b, c.Set(keys[i], make([]byte, size)))
	}
	b.SetBytes(int64(size))
	b.ReportAllocs()
	return c, keys
}

func BenchmarkGet(b *testing.B) {
	for _, size := range []int{4 << 10, 1 << 20} {
		buffer := make([]byte, size)
		for name, read := range map[string]func(*Snapshot){
			"Bytes":  func(s *Snapshot) { must(s.Bytes(0)) },
			"Reader": func(s *Snapshot) { must(io.ReadFull(s.Reader(0), buffer)) },
		} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				c, keys := filled(b, size)
				for i := 0; b.Loop(); i++ {
					s := must(c.Get(keys[i%len(keys)]))
					read(s)
					_ = s.Close()
				}
			})
		}
	}
}

func BenchmarkSetWithEviction(b *testing.B) {
	c, _ := filled(b, 4<<10)
	ok(b, c.SetMaxBytes(c.Size()))
	value := make([]byte, 4<<10)
	for i := 0; b.Loop(); i++ {
		if err := c.Set(fmt.Sprint("new", i), value); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkReplay(b *testing.B) {
	journal := []byte(pairHeader)
	for i := range 1_000_000 {
		key := fmt.Sprintf("%032x", i)
		journal = appendEntry(appendEdit(journal, key), key, []value{{300, 1, true}, {4096, 2, true}})
	}
	b.SetBytes(int64(len(journal)))
	for b.Loop() {
		replayBytes(b, journal)
	}
}
