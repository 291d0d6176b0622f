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
	"sync"

	"github.com/tidwall/btree"

	"github.com/larder/larder/internal/bench/harness"
	sortedmap "github.com/larder/larder/map"
)

const entries = 1_000_000

// degrees are the settings at which the peer runs; its default is 32, and 16 is
// slower. It is its Map type, which has neither a lock nor a comparison function.
var degrees = []int{32, 64, 128, 256}

func main() {
	ints := sync.OnceValue(randomInts)
	ascending := func() []int64 { return slices.Sorted(slices.Values(ints())) }
	harness.Main("map", slices.Concat(
		rows("1M random int64", ints, "1.2× the speed", "no more"),
		rows("1M file paths", sync.OnceValue(filePaths), "at least the speed", ""),
		[]harness.Row{
			row("Set, 1M ascending int64", "ns", "", 3, ascending, set),
			row("Iterate, 1M random int64", "ns", "", 0, ints, iterate),
		},
	))
}

// A store is what both kinds of map offer.
type store[K any] interface {
	Get(K) (int64, bool)
	Set(K, int64) (int64, bool)
}

// A measure prepares a contender's turn, given a way to make its empty map.
type measure[K any] func(keys []K, empty func() store[K]) func() float64

func rows[K cmp.Ordered](name string, keys func() []K, speedGoal, memoryGoal string) []harness.Row {
	return []harness.Row{
		row("Get, "+name, "ns", speedGoal, 0, keys, get),
		row("Set, "+name, "ns", speedGoal, 3, keys, set),
		row("Memory, "+name, "B/entry", memoryGoal, 1, keys, memory),
	}
}

func row[K cmp.Ordered](name, unit, goal string, rounds int, keys func() []K, m measure[K]) harness.Row {
	return harness.Row{
		Name: name, Unit: unit, Goal: goal, Rounds: rounds,
		Prepare: func(string) []harness.Contender {
			all := []harness.Contender{{
				Name:    "larder",
				Measure: m(keys(), func() store[K] { return new(sortedmap.Map[K, int64]) }),
			}}
			for _, degree := range degrees {
				all = append(all, harness.Contender{
					Name:    fmt.Sprintf("tidwall/btree, degree %d", degree),
					Measure: m(keys(), func() store[K] { return btree.NewMap[K, int64](degree) }),
				})
			}
			return all
		},
	}
}

func fill[K any](s store[K], keys []K) store[K] {
	for i, key := range keys {
		s.Set(key, int64(i))
	}
	return s
}

func set[K any](keys []K, empty func() store[K]) func() float64 {
	return func() float64 { return harness.PerOp(len(keys), func() { fill(empty(), keys) }) }
}

func get[K any](keys []K, empty func() store[K]) func() float64 {
	s := fill(empty(), keys)
	order := rand.New(rand.NewPCG(3, 4)).Perm(len(keys))[:len(keys)/5]
	probes := make([]K, len(order))
	for i, at := range order {
		probes[i] = keys[at]
		if path, ok := any(&probes[i]).(*string); ok {
			*path = strings.Clone(*path) // or equal pointers would cut comparisons short
		}
	}
	return func() float64 {
		return harness.PerOp(len(probes), func() {
			for i, key := range probes {
				if value, _ := s.Get(key); value != int64(order[i]) {
					log.Panicf("Get(%v) = %d, want %d", key, value, order[i])
				}
			}
		})
	}
}

func iterate(keys []int64, empty func() store[int64]) func() float64 {
	s := fill(empty(), keys)
	return func() float64 {
		var sum, want int64
		ns := harness.PerOp(len(keys), func() {
			switch m := s.(type) {
			case *sortedmap.Map[int64, int64]:
				for key, value := range m.All() {
					sum += key ^ value
				}
			case *btree.Map[int64, int64]:
				for key, value := range m.Scan {
					sum += key ^ value
				}
			}
		})
		for i, key := range keys {
			want += key ^ int64(i)
		}
		if sum != want {
			log.Panicf("the entries add up to %d, want %d", sum, want)
		}
		return ns
	}
}

// memory leaves out the bytes of string keys, which every contender shares.
func memory[K any](keys []K, empty func() store[K]) func() float64 {
	return func() float64 {
		before := harness.LiveHeap()
		s := fill(empty(), keys)
		used := harness.LiveHeap() - before
		runtime.KeepAlive(s)
		return used / float64(len(keys))
	}
}
