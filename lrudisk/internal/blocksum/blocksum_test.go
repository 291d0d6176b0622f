package blocksum_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/index"
)

func TestEachBlockIsVerifiedAlone(t *testing.T) {
	const block = blocksum.BlockSize
	for _, size := range []int{1, block - 1, block, block + 1, 3 * block} {
		value := make([]byte, size)
		check.Must(rand.NewChaCha8([32]byte{}).Read(value))
		var d blocksum.Digest
		for piece := range slices.Chunk(value, 40_000) {
			check.Must(d.Write(piece))
		}
		check.Equal(t, "sum", d.Sum, index.ExtendSum(0, value))
		list := blocksum.Decode(d.List().Encode(d.Value()), d.Value())
		for n, b := range slices.Collect(slices.Chunk(value, block)) {
			check.Equal(t, "whole block", list.Verify(n, b), true)
			b[0]++
			check.Equal(t, "damaged block", list.Verify(n, b), false)
		}
	}
}

func TestFileHasThisLayoutAndNoOther(t *testing.T) {
	v := index.Summed(blocksum.BlockSize+1, 2)
	file := blocksum.List{1, 2}.Encode(v)
	check.Equal(t, "file", string(file[:len(file)-4]), "LRUSUMS\x01\x01\x00\x01\x00\x01\x00\x00\x00\x02\x00\x00\x00")
	check.Equal(t, "of another value", blocksum.Decode(file, index.Summed(blocksum.BlockSize+1, 3)), nil)
	for i := range file {
		damaged := slices.Clone(file)
		damaged[i]++
		check.Equal(t, "damaged", blocksum.Decode(damaged, v), nil)
		check.Equal(t, "cut", blocksum.Decode(file[:i], v), nil)
	}
}
