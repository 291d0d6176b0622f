// Package harness runs larder and its peers in turn and prints their medians
// and ratios. Turns alternate within one process, so that a change in the
// machine's speed touches all contenders alike.
package harness

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"sync"
	"time"
)

// A Row is one piece of work and those who do it.
type Row struct {
	Name string
	// Unit is that of every contender's figure, such as "ns" or "B/entry".
	// Less is better unless MoreIsBetter is set.
	Unit         string
	MoreIsBetter bool
	// Goal is what the row must reach, in words.
	Goal string
	// Rounds overrides the default number of turns, for slow or exact work.
	Rounds int
	// Prepare runs only if the row is selected. It returns the contenders,
	// larder first, and may keep files in dir, which is removed afterwards.
	Prepare func(dir string) []Contender
}

// A Contender takes turns at a row's work.
type Contender struct {
	Name string
	// Measure does the work once and returns its figure.
	Measure func() float64
	// Close, if set, runs after the last turn.
	Close func()
}

// Main runs the rows that the -run flag selects and prints a Markdown table.
func Main(title string, rows []Row) {
	pattern := flag.String("run", "", "run only the rows whose name matches this `regexp`")
	rounds := flag.Int("rounds", 0, "turns for each contender (default 5, or the row's own number)")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this `file`")
	flag.Parse()
	log.SetFlags(0)
	selected, err := regexp.Compile(*pattern)
	if err != nil {
		log.Fatalf("-run: %v", err)
	}
	if *profile != "" {
		Check(pprof.StartCPUProfile(Must(os.Create(*profile))))
		defer pprof.StopCPUProfile()
	}
	printHeader(os.Stdout, title)
	for _, row := range rows {
		if selected.MatchString(row.Name) {
			printRow(os.Stdout, row, run(row, cmp.Or(*rounds, row.Rounds, 5)))
		}
	}
	fmt.Println()
}

func run(row Row, rounds int) []result {
	dir := Must(os.MkdirTemp("", "larder-bench-"))
	defer func() { Check(os.RemoveAll(dir)) }()
	contenders := row.Prepare(dir)
	results := make([]result, len(contenders))
	for round := range rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders) // nobody always goes first
			runtime.GC()
			results[i].name = contenders[i].Name
			results[i].figures = append(results[i].figures, contenders[i].Measure())
		}
	}
	for _, c := range contenders {
		if c.Close != nil {
			c.Close()
		}
	}
	return results
}

// PerOp runs work, which does n operations, and returns the nanoseconds for each.
func PerOp(n int, work func()) float64 {
	start := time.Now()
	work()
	return float64(time.Since(start)) / float64(n)
}

// Parallel runs work on threads goroutines, each of which does n operations,
// and returns the elapsed nanoseconds divided by all their operations.
func Parallel(threads, n int, work func(thread int)) float64 {
	return PerOp(threads*n, func() {
		var wg sync.WaitGroup
		for thread := range threads {
			wg.Go(func() { work(thread) })
		}
		wg.Wait()
	})
}

// LiveHeap returns the bytes of heap that survive a collection.
func LiveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// Check ends the benchmark on an error.
func Check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// Must returns v, or ends the benchmark on an error.
func Must[T any](v T, err error) T {
	Check(err)
	return v
}
