package crc32c

import (
	"math/rand/v2"
	"testing"
)

func TestSumsAreThoseOfTheStandardLibrary(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	rng, data := rand.New(source), make([]byte, 1<<20)
	_, _ = source.Read(data)
	lengths := []int{8160, 130_560, 130_561, len(data) - 8}
	for n := range 4500 {
		lengths = append(lengths, n)
	}
	for _, n := range lengths {
		sum, piece := rng.Uint32(), data[rng.IntN(8):][:n]
		if got, want := Update(sum, piece), updateByTable(sum, piece); got != want {
			t.Fatalf("%d bytes: got %08x, want %08x", n, got, want)
		}
	}
}

func BenchmarkBlock(b *testing.B) {
	block := make([]byte, 4096)
	for name, update := range map[string]func(uint32, []byte) uint32{"own": Update, "standard": updateByTable} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				update(0, block)
			}
		})
	}
}
