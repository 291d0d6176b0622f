package lrudisk_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

// These are for profiling. internal/bench/lrudisk compares with other caches.

func filled(b *testing.B, size int) (*lrudisk.Cache, []string) {
	c := check.Must(lrudisk.Open(b.TempDir(), lrudisk.Options{MaxBytes: 1 << 40}))
	b.Cleanup(func() { check.OK(b, c.Close()) })
	keys := make([]string, min(1000, 32<<20/size))
	for i := range keys {
		keys[i] = fmt.Sprintf("%032x", i)
		check.OK(b, c.Set(keys[i], make([]byte, size)))
	}
	b.SetBytes(int64(size))
	b.ReportAllocs()
	return c, keys
}

func BenchmarkGet(b *testing.B) {
	for _, size := range []int{4 << 10, 1 << 20} {
		buffer := make([]byte, size)
		for name, read := range map[string]func(*lrudisk.Snapshot){
			"Bytes":  func(s *lrudisk.Snapshot) { check.Must(s.Bytes(0)) },
			"Reader": func(s *lrudisk.Snapshot) { check.Must(io.ReadFull(s.Reader(0), buffer)) },
		} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				c, keys := filled(b, size)
				for i := 0; b.Loop(); i++ {
					s := check.Must(c.Get(keys[i%len(keys)]))
					read(s)
					_ = s.Close()
				}
			})
		}
	}
}

func BenchmarkSetWithEviction(b *testing.B) {
	c, _ := filled(b, 4<<10)
	check.OK(b, c.SetMaxBytes(c.Size()))
	value := make([]byte, 4<<10)
	for i := 0; b.Loop(); i++ {
		if err := c.Set(fmt.Sprint("new", i), value); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkPacked(b *testing.B) {
	const count = 100_000
	c, value := check.Must(lrudisk.Open(b.TempDir(), packed(1<<40))), make([]byte, 200)
	defer func() { check.OK(b, c.Close()) }()
	keys := make([]string, count)
	for i := range keys {
		keys[i] = lrudisk.Key(fmt.Sprint(i))[:32]
		check.OK(b, c.Set(keys[i], value))
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(count, func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	b.Run("Get", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			s := check.Must(c.Get(keys[i%count]))
			check.Must(s.Bytes(0))
			_ = s.Close()
		}
	})
	b.Run("Set", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			check.OK(b, c.Set(keys[i%count], value))
		}
	})
}

func BenchmarkPackedFill(b *testing.B) {
	c, value := check.Must(lrudisk.Open(b.TempDir(), packed(1<<40))), make([]byte, 4<<10)
	defer func() { check.OK(b, c.Close()) }()
	for i := 0; b.Loop(); i++ {
		check.OK(b, c.Set(strconv.Itoa(i), value))
	}
}
