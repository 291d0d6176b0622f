package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/lrudisk"
)

func churnRows() (rows []harness.Row) {
	for _, c := range []churn{{100, 16, false}, {100, 32, false}, {100, 64, false}, {200, 32, false}, {small, 32, false}, {100, 32, true}, {100, 64, true}, {200, 64, true}, {small, 64, true}} {
		how := "survivors are read"
		if c.overwrites {
			how = "random overwrites"
		}
		rows = append(rows, harness.Row{
			Name: fmt.Sprintf("Pack: churn of %d B, %d-character keys, %s", c.size, c.keyLen, how),
			Unit: "×", Goal: "disk 2× MaxBytes; each byte written 3 times", Rounds: 1, Prepare: c.prepare,
		})
	}
	return append(rows,
		harness.Row{Name: "Pack: open 1M entries", Unit: "ms", Goal: "no worse than without", Prepare: prepareBoth(timeOpen)},
		harness.Row{Name: "Pack: heap for an entry", Unit: "B", Goal: "no worse than without", Rounds: 1, Prepare: prepareBoth(heapOfOpen)},
		harness.Row{Name: "Pack: slowest Get among 1M during a compaction", Unit: "ms", Goal: "no worse than during a rebuild", Prepare: prepareCompaction},
	)
}

// A churn sets ten cachefuls of values. Either some, picked at random, are read
// again and again and take a third of the cache, so that every segment has
// survivors; or every Set overwrites a random entry of a full cache.
type churn struct {
	size, keyLen int
	overwrites   bool
}

func (w churn) prepare(dir string) []harness.Contender {
	const maxBytes = 10 << 20
	c := harness.Must(lrudisk.Open(dir, lrudisk.Options{MaxBytes: maxBytes, Pack: true}))
	defer func() { harness.Check(c.Close()) }()
	rng, value, count := rand.New(rand.NewPCG(1, 2)), randomValues(w.size), maxBytes/w.size
	key := func(n int) string { return lrudisk.Key(strconv.Itoa(n))[:w.keyLen] }
	survivors := make([]int, count/3)
	var usage []float64
	var before float64
	for n := range 13 * count {
		if n == 3*count { // it has settled
			before = bytesWritten()
		}
		if w.overwrites && n >= count {
			harness.Check(c.Set(key(rng.IntN(count)), value()))
		} else {
			harness.Check(c.Set(key(n), value()))
		}
		if !w.overwrites {
			slot := &survivors[n%len(survivors)]
			if rng.IntN(10) == 0 || n < len(survivors) {
				*slot = n
			}
			harness.Check(harness.Must(c.Get(key(*slot))).Close())
		}
		if n >= 3*count && n%(count/100) == 0 {
			usage = append(usage, diskUsage(dir)/maxBytes)
		}
	}
	written := (bytesWritten() - before) / float64(10*count*(w.size+w.keyLen))
	slices.Sort(usage)
	fixed := func(v float64) func() float64 { return func() float64 { return v } }
	return []harness.Contender{
		{Name: "peak disk", Measure: fixed(usage[len(usage)-1])},
		{Name: "median disk", Measure: fixed(usage[len(usage)/2])},
		{Name: "bytes written over keys and values", Measure: fixed(written)},
	}
}

// bytesWritten is Linux's count of the bytes that this process has dirtied, through
// mappings too. Elsewhere it is NaN.
func bytesWritten() float64 {
	stats, _ := os.ReadFile("/proc/self/io") // an error gives NaN below
	for line := range strings.Lines(string(stats)) {
		if n, ok := strings.CutPrefix(line, "write_bytes: "); ok {
			return harness.Must(strconv.ParseFloat(strings.TrimSpace(n), 64))
		}
	}
	return math.NaN()
}

func pairOptions(pack bool) lrudisk.Options {
	return lrudisk.Options{MaxBytes: noLimit, ValueCount: 2, Pack: pack}
}

func fillPacked(dir string) *lrudisk.Cache {
	c, value := harness.Must(lrudisk.Open(dir, pairOptions(true))), randomValues(50)
	for n := range entries {
		harness.Check(c.Set(hashedKey(n), value(), value()))
	}
	return c
}

// prepareBoth compares a packed cache with the shortest journal of one that is not.
func prepareBoth(measure func(dir string, pack bool) float64) func(string) []harness.Contender {
	return func(dir string) []harness.Contender {
		packed, plain := subdir(dir, "packed"), shape{marks: true}.write(subdir(dir, "plain"))
		harness.Check(fillPacked(packed).Close())
		return []harness.Contender{
			{Name: "Pack", Measure: func() float64 { return measure(packed, true) }},
			{Name: "without", Measure: func() float64 { return measure(plain, false) }},
		}
	}
}

func timeOpen(dir string, pack bool) float64 {
	debug.FreeOSMemory() // a new process has no heap to reuse
	var c *lrudisk.Cache
	defer func() { harness.Check(c.Close()) }()
	return harness.PerOp(1, func() { c = harness.Must(lrudisk.Open(dir, pairOptions(pack))) }) / millisecond
}

func heapOfOpen(dir string, pack bool) float64 {
	before := harness.LiveHeap()
	c := harness.Must(lrudisk.Open(dir, pairOptions(pack)))
	defer func() { harness.Check(c.Close()) }()
	return (harness.LiveHeap() - before) / float64(c.Len())
}

// slowestGet reads key until done, which is timed too, as it could absorb a wait.
func slowestGet(c *lrudisk.Cache, key string, done func(lrudisk.Stats) bool) (slowest time.Duration) {
	for finished := false; !finished; {
		before := time.Now()
		harness.Check(harness.Must(c.Get(key)).Close())
		finished = done(c.Stats())
		slowest = max(slowest, time.Since(before))
	}
	return slowest
}

// prepareCompaction overwrites a quarter of the entries, at random, and then makes a
// compaction due by lowering the limit to the size.
func prepareCompaction(dir string) []harness.Contender {
	c, value := fillPacked(subdir(dir, "packed")), randomValues(50)
	plain := shape{marks: true, reads: entries - 1}
	return []harness.Contender{
		{Name: "Pack", Close: func() { harness.Check(c.Close()) }, Measure: func() float64 {
			harness.Check(errors.Join(c.Flush(), c.SetMaxBytes(noLimit)))
			for range entries / 4 {
				harness.Check(c.Set(hashedKey(rand.IntN(entries)), value(), value()))
			}
			before := c.Stats().Compactions
			harness.Check(c.SetMaxBytes(c.Size()))
			return float64(slowestGet(c, hashedKey(0), func(s lrudisk.Stats) bool { return s.Compactions > before })) / millisecond
		}},
		{Name: "a rebuild without Pack", Measure: func() float64 {
			c := openMillion(plain.write(subdir(dir, "plain")))
			defer func() { harness.Check(c.Close()) }()
			return float64(slowestGet(c, plain.key(0), func(s lrudisk.Stats) bool { return s.Rebuilds > 0 })) / millisecond
		}},
	}
}
