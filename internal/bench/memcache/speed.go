package main

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/larder/larder/internal/bench/harness"
)

const (
	capacity  = 100_000
	streamLen = 1 << 20 // keys drawn beforehand; a power of two
)

// intKey scatters the ranks, so that no contender gains from dense keys.
func intKey(rank uint64) uint64    { return rank * 0x9e3779b97f4a7c15 }
func stringKey(rank uint64) string { return "object/" + strconv.FormatUint(intKey(rank), 36) }

// A workload draws from keys Zipf-distributed keys, or takes them in turn, in a cache
// that starts full.
type workload struct {
	name, goal string
	entries    int
	keys       int
	inTurn     bool
	ops        int // for each thread and turn
	setsIn4    int
	setOnMiss  bool
	retain     bool
	ttl        time.Duration
	call       call   // in place of a get
	without    string // a peer that cannot do the work
}

var workloads = []workload{
	{name: "Get", goal: "1.3× the fastest", entries: capacity, keys: capacity, ops: 1 << 18},
	{name: "GetAndRetain+Release", goal: "1× the fastest plain get", entries: capacity, keys: capacity, ops: 1 << 18, retain: true},
	{name: "25% writes", goal: "1.2× the fastest", entries: capacity, keys: capacity, ops: 1 << 17, setsIn4: 1},
	{name: "Get or set, evicting", goal: "1.2× the fastest", entries: capacity / 10, keys: 10 * capacity, ops: 1 << 17, setOnMiss: true},
	{name: "Writes only", goal: "1× the fastest", entries: capacity, keys: capacity, ops: 1 << 16, setsIn4: 4},
	{name: "Only new keys", goal: "1.2× the fastest that keeps every set", entries: capacity / 10, keys: 10 * capacity, inTurn: true, ops: 1 << 15, setsIn4: 4, without: "ristretto"},
	{name: "Get with a TTL", goal: "none", entries: capacity, keys: capacity, ops: 1 << 16, ttl: time.Hour},
	{name: "25% writes with a TTL", goal: "1.2× the fastest", entries: capacity, keys: capacity, ops: 1 << 16, setsIn4: 1, ttl: time.Hour},
	{name: "Loader.Get hits", goal: "1.3× otter", entries: capacity, keys: capacity, ops: 1 << 17, call: load},
	{name: "Loads of new keys", goal: "1× otter", entries: capacity / 10, keys: 10 * capacity, inTurn: true, ops: 1 << 15, call: load},
	{name: "Compute", goal: "1× otter", entries: capacity, keys: capacity, ops: 1 << 16, call: compute},
}

func speedRows[K key](keyType string, keyOf func(uint64) K) []harness.Row {
	var rows []harness.Row
	for _, w := range workloads {
		for threads := 1; threads <= 2; threads++ {
			rows = append(rows, harness.Row{
				Name: fmt.Sprintf("%s, %s keys, threads: %d", w.name, keyType, threads),
				Unit: "ns", Goal: w.goal,
				Prepare: func(string) []harness.Contender { return racers(w, threads, keyOf) },
			})
		}
	}
	return append(rows, allocationRow(keyType, keyOf))
}

func stream[K key](w workload, keyOf func(uint64) K) []K {
	r := rand.New(rand.NewPCG(1, 2))
	next := rand.NewZipf(r, 1.01, 1, uint64(w.keys-1)).Uint64
	if w.inTurn {
		rank := uint64(w.entries)
		next = func() uint64 {
			rank++
			return rank % uint64(w.keys)
		}
	}
	byRank := make([]K, w.keys)
	for i := range byRank {
		byRank[i] = keyOf(uint64(i))
	}
	keys := make([]K, streamLen)
	for i := range keys {
		keys[i] = byRank[next()]
	}
	return keys
}

func racers[K key](w workload, threads int, keyOf func(uint64) K) []harness.Contender {
	keys, all := stream(w, keyOf), makers[K](w.ttl)
	if w.retain {
		all[0].make = newRetainingLarder[K]
	}
	if w.call != get {
		all = callers[K](w.call)
	}
	all = slices.DeleteFunc(all, func(m maker[K]) bool { return m.name == w.without })
	var contenders []harness.Contender
	for _, m := range all {
		c, start := m.make(w.entries), 0
		c.fill(0, w.entries, keyOf)
		contenders = append(contenders, harness.Contender{Name: m.name, Close: c.close, Measure: func() float64 {
			defer c.wait() // so that no backlog falls into the next contender's turn
			start += w.ops
			return harness.Parallel(threads, w.ops, func(thread int) {
				drive(w, c, keys, start+thread*streamLen/2)
			})
		}})
	}
	return contenders
}

func drive[K key](w workload, c cache[K], keys []K, start int) {
	for i := start; i < start+w.ops; i++ {
		if k := keys[i%streamLen]; i%4 < w.setsIn4 || !c.get(k) && w.setOnMiss {
			c.set(k, uint64(i))
		}
	}
}

func allocationRow[K key](keyType string, keyOf func(uint64) K) harness.Row {
	w := workloads[0]
	return harness.Row{
		Name: "Allocations in a hit, " + keyType + " keys", Unit: "allocations", Goal: "none", Rounds: 1,
		Prepare: func(string) []harness.Contender {
			keys := stream(w, keyOf)
			var contenders []harness.Contender
			for _, m := range []maker[K]{{"Get", makers[K](0)[0].make}, {"GetAndRetain+Release", newRetainingLarder[K]}} {
				c := m.make(w.entries)
				c.fill(0, w.entries, keyOf)
				contenders = append(contenders, harness.Contender{Name: m.name, Close: c.close, Measure: func() float64 {
					var before, after runtime.MemStats
					runtime.ReadMemStats(&before)
					drive(w, c, keys, 0)
					runtime.ReadMemStats(&after)
					return float64(after.Mallocs-before.Mallocs) / float64(w.ops)
				}})
			}
			return contenders
		},
	}
}
