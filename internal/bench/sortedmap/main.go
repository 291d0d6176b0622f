// Command sortedmap measures sortedmap.Map beside tidwall/btree.
package main

import (
	"cmp"
	"fmt"
	"log"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"

	"github.com/larder/larder/internal/bench/harness"
)

const (
	large = 1_000_000
	// batch is the least number of operations in a turn. They come in random
	// orders, too long for the branch predictor to learn.
	batch = 100_000
)

func main() {
	var rows []harness.Row
	for _, size := range []int{100, 1000, 10_000, large} {
		rows = slices.Concat(rows,
			keyType[int64]{"int64", randomInts, cmp.Compare[int64], func(k int64) int64 { return k }, newOrderedPeer[int64]}.rows(size),
			keyType[string]{"words", randomWords, strings.Compare, strings.Clone, newOrderedPeer[string]}.rows(size),
			keyType[string]{"paths", filePaths, strings.Compare, strings.Clone, newOrderedPeer[string]}.rows(size),
			keyType[position]{"structs", positions, position.compare, position.clone, newStructPeer}.rows(size))
	}
	harness.Main("map", rows)
}

type keyType[K any] struct {
	name     string
	generate func(n int) []K
	compare  func(a, b K) int
	clone    func(K) K // a probe is a copy, or equal pointers would cut comparisons short
	peer     func(degree int) store[K]
}

// A dataSet is the entries of one type and size, with a filled store of each contender.
type dataSet[K any] struct {
	name           string
	random, sorted []entry[K]
	shuffles       [][]entry[K] // copies of random, each in its own order; at least batch entries in all
	filled         map[string]store[K]
}

// current is the latest dataSet. The rows of one follow each other and share it.
var current any

func (t keyType[K]) dataSet(name string, size int) *dataSet[K] {
	if d, ok := current.(*dataSet[K]); ok && d.name == name {
		return d
	}
	d := &dataSet[K]{name: name, filled: map[string]store[K]{}}
	current = d
	var copies []entry[K]
	for i, key := range t.generate(size) {
		d.random = append(d.random, entry[K]{key, int64(i)})
	}
	d.sorted = slices.SortedFunc(slices.Values(d.random), func(a, b entry[K]) int { return t.compare(a.key, b.key) })
	rng := rand.New(rand.NewPCG(3, 4))
	for len(copies) < batch {
		start := len(copies)
		for _, i := range rng.Perm(size)[:min(size, batch)] {
			copies = append(copies, entry[K]{t.clone(d.random[i].key), d.random[i].value})
		}
		d.shuffles = append(d.shuffles, copies[start:])
	}
	return d
}

func (d *dataSet[K]) store(c contender[K]) store[K] {
	if d.filled[c.name] == nil {
		d.filled[c.name] = c.empty()
		d.filled[c.name].set(d.random)
	}
	return d.filled[c.name]
}

func (t keyType[K]) rows(size int) (rows []harness.Row) {
	name := fmt.Sprintf("%d %s", size, t.name)
	for _, work := range []struct {
		name, unit string
		measure    func(*dataSet[K], contender[K]) float64
	}{
		{"Get", "ns", get[K]}, {"At", "ns", at[K]}, {"Iterate", "ns", iterate[K]}, {"Delete", "ns", remove[K]},
		{"Set", "ns", set[K]}, {"Ascending Set", "ns", setAscending[K]}, {"Collect", "ns", collect[K]},
		{"Memory", "B/entry", memory[K]},
	} {
		row := harness.Row{Name: work.name + ", " + name, Unit: work.unit}
		if work.name == "Memory" {
			row.Rounds = 1
		}
		row.Prepare = func(string) (all []harness.Contender) {
			d := t.dataSet(name, size)
			for _, c := range contenders(size, t.peer) {
				all = append(all, harness.Contender{Name: c.name, Measure: func() float64 { return work.measure(d, c) }})
			}
			return all
		}
		rows = append(rows, row)
	}
	return rows
}

func expect[T comparable](what string, got, want T) {
	if got != want {
		log.Panicf("%s: got %v, want %v", what, got, want)
	}
}

func total[K any](batches ...[]entry[K]) (sum int64) {
	for _, entries := range batches {
		for _, e := range entries {
			sum += e.value
		}
	}
	return sum
}

func get[K any](d *dataSet[K], c contender[K]) float64 {
	s, sum := d.store(c), int64(0)
	ns := harness.PerOp(batch, func() {
		for _, probes := range d.shuffles {
			sum += s.get(probes)
		}
	})
	expect("Get", sum, total(d.shuffles...))
	return ns
}

func at[K any](d *dataSet[K], c contender[K]) float64 {
	s, rng, ranks := d.store(c), rand.New(rand.NewPCG(5, 6)), make([]int, batch)
	var sum, want int64
	for i := range ranks {
		ranks[i] = rng.IntN(len(d.sorted))
		want += d.sorted[ranks[i]].value
	}
	ns := harness.PerOp(batch, func() { sum = s.at(ranks) })
	expect("At", sum, want)
	return ns
}

func iterate[K any](d *dataSet[K], c contender[K]) float64 {
	s, sum := d.store(c), int64(0)
	ns := harness.PerOp(large, func() {
		for range large / len(d.random) {
			_, sum = s.iterate()
		}
	})
	expect("iteration", sum, total(d.random))
	return ns
}

// remove empties small stores, and deletes a tenth of a large one.
func remove[K any](d *dataSet[K], c contender[K]) float64 {
	stores := make([]store[K], len(d.shuffles))
	for i := range stores {
		if len(d.random) == large {
			stores[i] = d.store(c)
			defer stores[i].set(d.shuffles[i])
		} else {
			stores[i] = c.empty()
			stores[i].set(d.random)
		}
	}
	runtime.GC()
	var sum int64
	ns := harness.PerOp(batch, func() {
		for i, s := range stores {
			sum += s.delete(d.shuffles[i])
		}
	})
	expect("Delete", sum, total(d.shuffles...))
	return ns
}

// fill times how long it takes to fill empty stores.
func fill[K any](d *dataSet[K], c contender[K], put func(s store[K], round int)) float64 {
	return harness.PerOp(len(d.shuffles)*len(d.random), func() {
		for round := range d.shuffles {
			s := c.empty()
			put(s, round)
			expect("Len", s.len(), len(d.random))
		}
	})
}

func set[K any](d *dataSet[K], c contender[K]) float64 {
	return fill(d, c, func(s store[K], round int) {
		if len(d.random) == large {
			s.set(d.random)
		} else {
			s.set(d.shuffles[round])
		}
	})
}

func setAscending[K any](d *dataSet[K], c contender[K]) float64 {
	return fill(d, c, func(s store[K], _ int) { s.set(d.sorted) })
}

func collect[K any](d *dataSet[K], c contender[K]) float64 {
	return fill(d, c, func(s store[K], _ int) {
		s.load(func(yield func(K, int64) bool) {
			for _, e := range d.sorted {
				if !yield(e.key, e.value) {
					return
				}
			}
		})
	})
}

// memory leaves out the bytes of the strings in keys, which every contender shares.
func memory[K any](d *dataSet[K], c contender[K]) float64 {
	stores := make([]store[K], len(d.shuffles))
	before := harness.LiveHeap()
	for i := range stores {
		stores[i] = c.empty()
		stores[i].set(d.random)
	}
	used := harness.LiveHeap() - before
	runtime.KeepAlive(stores)
	return used / float64(len(stores)*len(d.random))
}
