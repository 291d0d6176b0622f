package manifest

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
)

func FuzzManifest(f *testing.F) {
	whole := Manifest{Epoch: 1, Entries: []Entry{{Journal, 1, 2, 1}, {Run, 3, 4, 5}, {Bottom, 6, 7, 8}}}.Encode()
	f.Add(whole[:len(whole)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = Decode(body)
		data := withChecksum(slices.Clip(body))
		if m, err := Decode(data); err == nil && !bytes.Equal(m.Encode(), data) {
			t.Errorf("%x decodes to %+v", data, m)
		}
	})
}

func FuzzSpare(f *testing.F) {
	f.Add(Spare{7, []byte("manifest"), map[uint64]Parity{1: {2, 3}, 4: {5}}}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		once := DecodeSpare(data).Encode()
		check.Equal(t, "encoded again", DecodeSpare(once).Encode(), once)
	})
}

func TestParityIsTheSameInAnyPieces(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	data, want := make([]byte, 3*PageSize+100), make(Parity, PageSize)
	_, _ = rng.Read(data)
	for i, b := range data {
		want[i%PageSize] ^= b
	}
	for _, size := range []int{1, 1000, PageSize, len(data)} {
		var got Parity
		for at := 0; at < len(data); at += size {
			got.Add(int64(at), data[at:min(at+size, len(data))])
		}
		check.Equal(t, "parity", got, want)
	}
}
