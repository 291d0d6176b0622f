package memtable

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func setOp(key, value string) []byte { return Op{Key: []byte(key), Value: []byte(value)}.Append(nil) }

func TestSortedListsTheLastOpOfEachKey(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	m, model := New(64, 4), map[string]string{}
	for _, adds := range []int{0, 1, 30, 2000, 5, 500, 1, 3000} {
		for i := range adds {
			key := strings.Repeat("shared/", rng.IntN(2))
			for range rng.IntN(7) {
				key += "\x00a\xff"[rng.IntN(3):][:1]
			}
			model[key] = strings.Repeat("v", i%20)
			m.Apply(setOp(key, model[key]))
		}
		sorted := m.Sorted()
		var keys []string
		for i := range sorted.Len() {
			o := sorted.At(i)
			keys = append(keys, string(o.Key))
			if string(o.Value) != model[string(o.Key)] {
				t.Fatalf("%q has %q, want %q", o.Key, o.Value, model[string(o.Key)])
			}
		}
		if want := slices.Sorted(maps.Keys(model)); !slices.Equal(keys, want) {
			t.Fatalf("after %d more: keys %q, want %q", adds, keys, want)
		}
	}
}

func TestOverwritesTakeBoundedMemory(t *testing.T) {
	m := New(1<<10, 4)
	for range 10_000 {
		m.Apply(setOp("key", "value"))
	}
	if size := len(m.index.Load().arena); size > 1<<10 {
		t.Errorf("one key takes %d bytes", size)
	}
}
