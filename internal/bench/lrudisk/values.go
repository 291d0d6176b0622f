package main

import (
	"encoding/binary"
	"log"
	"math/rand/v2"
	"os"
	"sync"

	"github.com/larder/larder/internal/bench/harness"
)

const (
	small       = 4 << 10
	large       = 1 << 20
	microsecond = 1e3
	// Many short turns, because the file system's speed drifts.
	valueRounds = 15
)

func valueRows() []harness.Row {
	return []harness.Row{
		getRow("Get 4 KiB into the caller's buffer", "1.5× the fastest peer", small, 1000, 6000, true),
		getRow("Get 4 KiB as a new slice", "1.5× the fastest peer", small, 1000, 6000, false),
		setRow("Set 4 KiB", "at most 1.2× the time of bare files", small, 600, false),
		setRow("Set 4 KiB over an old value", "", small, 300, true),
		getRow("Get 1 MiB as a new slice", "at most 1.2× the time of bare files", large, 32, 128, false),
		setRow("Set 1 MiB", "at most 1.2× the time of bare files", large, 16, false),
		{
			Name: "Get 4 KiB: gain from a second thread", Unit: "×", MoreIsBetter: true, Rounds: valueRounds,
			Goal: "0.9 of the gain of bare files", Prepare: prepareScaling,
		},
	}
}

func openStores(dir string) []store {
	return []store{openLarder(dir), openBare(dir), openDiskv(dir), openGoInternal(dir)}
}

func keyRange(first, count int) []string {
	keys := make([]string, count)
	for i := range keys {
		keys[i] = keyOf(first + i)
	}
	return keys
}

// fill returns the time for each set. The values all differ, so that a store
// which shares equal ones has to write them too.
func fill(s store, keys []string, size int) float64 {
	value := make([]byte, size)
	harness.Must(rand.NewChaCha8([32]byte{}).Read(value))
	return harness.PerOp(len(keys), func() {
		for _, key := range keys {
			binary.LittleEndian.PutUint64(value, rand.Uint64())
			s.set(key, value)
		}
	})
}

func read(s store, keys []string, gets, size int, reuse bool) {
	var buffer []byte
	if reuse {
		buffer = make([]byte, size)
	}
	for i := range gets {
		if key := keys[i%len(keys)]; reuse {
			s.getInto(key, buffer)
		} else if got := len(s.get(key)); got != size {
			log.Panicf("%s returned %d bytes, want %d", s.name, got, size)
		}
	}
}

// warmJVM has done enough work for the JIT. It serves all rows, and ends when
// this process does and so closes its input.
var warmJVM = sync.OnceValue(func() jvm {
	dir := harness.Must(os.MkdirTemp("", "larder-bench-"))
	defer func() { harness.Check(os.RemoveAll(dir)) }()
	j := startJVM(dir)
	j.open(subdir(dir, "okhttp-warm-up"), 1)
	j.figure("time-set", 0, 6000, small)
	j.figure("time-get", 6000, 30_000, false)
	j.figure("time-get", 6000, 30_000, true)
	j.close()
	return j
})

func warmOkHttp(dir string) jvm {
	j := warmJVM()
	j.open(subdir(dir, "okhttp"), 1)
	return j
}

func getRow(name, goal string, size, count, gets int, reuse bool) harness.Row {
	return harness.Row{Name: name, Unit: "µs", Goal: goal, Rounds: valueRounds, Prepare: func(dir string) (all []harness.Contender) {
		keys := keyRange(0, count)
		for _, s := range openStores(dir) {
			fill(s, keys, size)
			all = append(all, harness.Contender{Name: s.name, Close: s.close, Measure: func() float64 {
				return harness.PerOp(gets, func() { read(s, keys, gets, size, reuse) }) / microsecond
			}})
		}
		j := warmOkHttp(dir)
		j.figure("time-set", 0, count, size)
		return append(all, harness.Contender{Name: "OkHttp", Close: j.close, Measure: func() float64 {
			return j.figure("time-get", count, gets, reuse) / microsecond
		}})
	}}
}

func setRow(name, goal string, size, count int, overwrite bool) harness.Row {
	return harness.Row{Name: name, Unit: "µs", Goal: goal, Rounds: valueRounds, Prepare: func(dir string) (all []harness.Contender) {
		enter := func(name string, closeStore func(), set func(first int) float64) {
			first := 0
			set(first)
			all = append(all, harness.Contender{Name: name, Close: closeStore, Measure: func() float64 {
				if !overwrite {
					first += count
				}
				return set(first) / microsecond
			}})
		}
		for _, s := range openStores(dir) {
			enter(s.name, s.close, func(first int) float64 { return fill(s, keyRange(first, count), size) })
		}
		j := warmOkHttp(dir)
		enter("OkHttp", j.close, func(first int) float64 { return j.figure("time-set", first, count, size) })
		return all
	}}
}

func prepareScaling(dir string) (all []harness.Contender) {
	const count, gets = 500, 8000
	keys := [][]string{keyRange(0, count), keyRange(count, count)}
	for _, s := range openStores(dir) {
		fill(s, keys[0], small)
		fill(s, keys[1], small)
		timeWith := func(threads int) float64 {
			return harness.Parallel(threads, gets, func(thread int) { read(s, keys[thread], gets, small, false) })
		}
		all = append(all, harness.Contender{Name: s.name, Close: s.close, Measure: func() float64 { return timeWith(1) / timeWith(2) }})
	}
	return all
}
