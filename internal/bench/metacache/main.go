// Command metacache measures package metacache beside pogreb and bbolt.
package main

import (
	"os"

	"github.com/larder/larder/internal/bench/harness"
)

const million = 1_000_000

func main() {
	if role := os.Getenv(roleVariable); role != "" {
		playRole(role, os.Args[1:])
		return
	}
	w := &workshop{dir: harness.Must(os.MkdirTemp("", "larder-bench-")), filled: map[string]*filled{}}
	defer func() { harness.Check(os.RemoveAll(w.dir)) }()
	harness.Main("metacache", []harness.Row{
		{Name: "Get, 1M hashes", Unit: "ns", Goal: "2.5× pogreb, 5× bbolt", Prepare: getHashes},
		{Name: "Get, allocations", Unit: "allocs", Goal: "none", Rounds: 1, Prepare: getAllocations},
		{Name: "Get, second reader", Unit: "ns", Goal: "near 2×", Rounds: 9, Prepare: getInParallel},
		{Name: "Get, 1M paths to structs", Unit: "ns", Goal: "1.5× pogreb", Prepare: getPaths},
		{Name: "Set, 1M new hashes", Unit: "ns", Goal: "8× pogreb", Prepare: setHashes},
		{Name: "File size, 1M hashes", Unit: "B/entry", Goal: "at most 1.35 times the data", Rounds: 1, Prepare: fileSize},
		{Name: "First Get, time", Unit: "µs", Goal: "at most twice as long", Rounds: 41, Prepare: w.firstGetTime(true)},
		{Name: "First Get, time, right after 10M sets", Unit: "µs", Goal: "20 ms", Rounds: 1, Prepare: w.firstGetAfterALoad},
		{Name: "First Get, time, never flushed", Unit: "µs", Goal: "at most twice as long", Rounds: 41, Prepare: w.firstGetTime(false)},
		{Name: "First Get, heap at 10M", Unit: "MB", Goal: "under 5 MB", Rounds: 1, Prepare: w.firstGetHeap},
		{Name: "Set 10M, peak heap", Unit: "MB", Goal: "under 256 MB", Rounds: 1, Prepare: w.bulkHeap},
		{Name: "1,000 processes, open", Unit: "µs", Goal: "within 3 times", Rounds: 1, Prepare: w.successionOpen},
		{Name: "1,000 processes, written", Unit: "MB", Goal: "under 3 times the size", Rounds: 1, Prepare: w.successionWritten},
		{Name: "1,000 processes, files left", Unit: "files", Goal: "under 30", Rounds: 1, Prepare: w.successionFiles},
	})
}
