package main

import (
	"math/rand/v2"
	"runtime"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/memcache"
)

const million = 1_000_000

func footprintRows() []harness.Row {
	return []harness.Row{
		measureEach("Heap for each of 1M entries, first full", "B", "81 at most", func(m maker[uint64]) float64 {
			return heapOf(m, million, million) / million
		}),
		measureEach("Heap for each of 200,000 entries, after 10 turnovers", "B", "110 at most", func(m maker[uint64]) float64 {
			return heapOf(m, 200_000, 2_200_000) / 200_000
		}),
		measureEach("Heap of a cache of 10, after 1,000 sets", "B", "under 8,000", func(m maker[uint64]) float64 {
			return heapOf(m, 10, 1000)
		}),
		measureEach("Entries in a cache of 10, after 1,000 sets", "entries", "exactly 10", heldOf1000),
		{
			Name: "Set of a new key among 1M entries", Unit: "ns", Goal: "0.5× or more", Rounds: 3,
			Prepare: func(string) []harness.Contender {
				return []harness.Contender{
					{Name: "99% retained", Measure: func() float64 { return setWhileRetaining(99) }},
					{Name: "none retained", Measure: func() float64 { return setWhileRetaining(0) }},
				}
			},
		},
	}
}

func measureEach(name, unit, goal string, measure func(maker[uint64]) float64) harness.Row {
	return harness.Row{Name: name, Unit: unit, Goal: goal, Rounds: 1, Prepare: func(string) []harness.Contender {
		var contenders []harness.Contender
		for _, m := range makers[uint64](0) {
			contenders = append(contenders, harness.Contender{Name: m.name, Measure: func() float64 { return measure(m) }})
		}
		return contenders
	}}
}

func heapOf(m maker[uint64], entries, sets int) float64 {
	before := harness.LiveHeap()
	c := m.make(entries)
	defer c.close()
	c.fill(0, sets, intKey)
	after := harness.LiveHeap()
	runtime.KeepAlive(c)
	return after - before
}

func heldOf1000(m maker[uint64]) (held float64) {
	c := m.make(10)
	defer c.close()
	c.fill(0, 1000, intKey)
	for i := range uint64(1000) {
		if c.get(intKey(i)) {
			held++
		}
	}
	return held
}

// setWhileRetaining times the first sets after the retaining, so the figure
// includes moving the retained entries out of the way.
func setWhileRetaining(percent int) float64 {
	const sets = 200_000
	c, plain := openLarder(memcache.Options[uint64, uint64]{MaxEntries: million})
	defer plain.close()
	plain.fill(0, million, intKey)
	for _, rank := range rand.New(rand.NewPCG(3, 4)).Perm(million)[:million/100*percent] {
		harness.Must(c.GetAndRetain(intKey(uint64(rank))))
	}
	runtime.GC()
	return harness.PerOp(sets, func() { plain.fill(million, million+sets, intKey) })
}
