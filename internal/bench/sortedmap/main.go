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

// degrees are the settings at which the peer runs; its default is 32. It is its
// Map type, which has neither a lock nor a comparison function.
var degrees = []int{16, 32, 64, 128, 256}

func main() {
	harness.Main("map", slices.Concat(
		rows("1M random int64", sync.OnceValue(randomInts), "1.2× the speed", "no more"),
		rows("1M file paths", sync.OnceValue(filePaths), "at least the speed", ""),
		rows("1M hex digests", sync.OnceValue(hexDigests), "", ""),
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
	row := func(what, unit, goal string, rounds int, m measure[K]) harness.Row {
		return harness.Row{
			Name: what + ", " + name, Unit: unit, Goal: goal, Rounds: rounds,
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
	return []harness.Row{
		row("Get", "ns", speedGoal, 0, get[K]),
		row("Set", "ns", speedGoal, 3, set[K]),
		row("Memory", "B/entry", memoryGoal, 1, memory[K]),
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
	order := rand.New(rand.NewPCG(3, 4)).Perm(len(keys))[:len(keys)/2]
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
