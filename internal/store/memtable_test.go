package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestMemtableOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	m, model := newMemtable(64), map[string]string{}
	for _, adds := range []int{0, 1, 30, 2000, 5, 500, 1, 3000} {
		for i := range adds {
			key := strings.Repeat("shared/", rng.IntN(2))
			for range rng.IntN(7) {
				key += "\x00a\xff"[rng.IntN(3):][:1]
			}
			model[key] = strings.Repeat("v", i%20)
			m.apply(setOp(key, model[key]))
		}
		arena, spans := m.order()
		var keys []string
		for _, s := range spans {
			o := s.op(arena)
			if keys = append(keys, string(o.key)); string(o.value) != model[string(o.key)] {
				t.Fatalf("%q has %q, want %q", o.key, o.value, model[string(o.key)])
			}
		}
		if want := slices.Sorted(maps.Keys(model)); !slices.Equal(keys, want) {
			t.Fatalf("after %d more: keys %q, want %q", adds, keys, want)
		}
	}
}

func TestMemtableForgetsOverwrites(t *testing.T) {
	m := newMemtable(1 << 10)
	for range 10_000 {
		m.apply(setOp("key", "value"))
	}
	if size := len(m.index.Load().arena); size > 1<<10 {
		t.Errorf("one key takes %d bytes", size)
	}
}
