package table

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPredictorGuessesWhereRecordsAre(t *testing.T) {
	const n = 5000
	rng := rand.New(rand.NewPCG(1, 1))
	for name, test := range map[string]struct {
		key  func(i int) uint64
		even bool
	}{
		"hashes": {func(int) uint64 { return rng.Uint64() &^ 1 }, true},
		"serial": {func(i int) uint64 { return 1000 + 2*uint64(i) }, true},
		"cubes":  {func(i int) uint64 { return 2 * uint64(i+1) * uint64(i+1) * uint64(i+1) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			numbers := make([]uint64, n)
			for i := range numbers {
				numbers[i] = test.key(i)
			}
			slices.Sort(numbers)
			encode := func(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }
			var data bytes.Buffer
			w := NewWriter(&data, Schema{KeyWidth: 8, ValueWidth: 8})
			for _, number := range numbers {
				_ = w.Add(encode(number), encode(^number)) // Finish reports it
			}
			if _, err := w.Finish(); err != nil {
				t.Fatal(err)
			}
			table, err := Attach(data.Bytes())
			if err != nil {
				t.Fatal(err)
			}
			f := table.Predictor()
			if (f != nil) != test.even {
				t.Fatalf("has a predictor: %v", f != nil)
			} else if f == nil {
				return
			}
			near := 0
			for _, i := range rng.Perm(n) {
				key := encode(numbers[i])
				table.PrefetchIndex(Hash(key))
				f.Prefetch(key)
				if off := f.guess(key) - i; max(off, -off)*16 <= predictorReach {
					near++
				}
			}
			if near < n*9/10 {
				t.Errorf("only %d guesses of %d were near", near, n)
			}
			for _, absent := range []uint64{1, numbers[n/2] + 1, math.MaxUint64} {
				f.Prefetch(encode(absent)) // which must stay within the table
			}
		})
	}
}
