package memcache

import (
	"math/rand/v2"
	"testing"
)

func TestTableAgainstMap(t *testing.T) {
	const keys = 600
	for name, hash := range map[string]func(int) uint32{
		"spread":           func(k int) uint32 { return uint32(k) * 0x9e3779b9 },
		"all in the last":  func(k int) uint32 { return ^uint32(k) }, // wraps round, and saturates a count
		"one tag, 4 homes": func(k int) uint32 { return uint32(k) << 30 },
	} {
		r := rand.New(rand.NewPCG(1, 1))
		table, want := newTable[int, int](keys), map[int]*entry[int, int]{}
		for i := range 5000 {
			key := r.IntN(keys)
			old, e := want[key], &entry[int, int]{key: key, hash: hash(key)}
			if table.find(key, e.hash) != old {
				t.Fatalf("%s: step %d found the wrong entry", name, i)
			}
			switch want[key] = e; {
			case i%2000 == 1999:
				want[key], table = old, table.resized(keys)
			case old == nil:
				table.insert(e)
			case i%2 == 0:
				table.replace(old, e)
			default:
				table.delete(old)
				delete(want, key)
			}
		}
	}
}

func TestTableShrinks(t *testing.T) {
	c := open(t, Options[int, int]{MaxEntries: 10_000})
	fill(t, c, 0, 10_000)
	ok(t, c.SetLimits(0, 10))
	if n := len(c.table.Load().buckets); n > 20 {
		t.Errorf("10 entries have %d buckets", n)
	}
}
