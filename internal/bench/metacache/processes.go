package main

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/larder/larder/internal/bench/harness"
)

// written has a child write n entries, and returns a way to look at them from
// further children.
func written(dir string, n int, flush bool) func() report {
	dir = filepath.Join(dir, fmt.Sprint(n, flush))
	inChild(dir, 0, n, flush)
	return func() report { return inChild(dir, n, n, false) }
}

func firstGetTime(dir string) []harness.Contender {
	contender := func(name string, n int, flush bool) harness.Contender {
		look := written(dir, n, flush)
		return harness.Contender{Name: name, Measure: func() float64 { return look().FirstGet }}
	}
	return []harness.Contender{
		contender("10,000", 10_000, true),
		contender("10M", 10*million, true),
		contender("10,000 never flushed", 10_000, false),
		contender("10M never flushed", 10*million, false),
	}
}

func firstGetHeap(dir string) []harness.Contender {
	unflushed := written(dir, 10*million, false)
	return []harness.Contender{
		constant("flushed", written(dir, 10*million, true)().Allocated),
		constant("never flushed, the process that folds the writer's journal", unflushed().Allocated),
		constant("those after it", unflushed().Allocated),
	}
}

func bulkHeap(dir string) []harness.Contender {
	return []harness.Contender{constant("larder", inChild(dir, 0, 10*million, true).PeakHeap)}
}

// succession has 1,000 processes in turn add 10 entries to a million.
func succession(dir string) []report {
	const each = 10
	inChild(dir, 0, million, true)
	reports := make([]report, 1000)
	for i := range reports {
		reports[i] = inChild(dir, million+i*each, million+(i+1)*each, false)
	}
	return reports
}

func successionOpen(dir string) []harness.Contender {
	// One process is too noisy a figure, so each is the median of 21 neighbors.
	const window = 21
	reports := succession(dir)
	var medians []float64
	for i := range len(reports) - window + 1 {
		var times []float64
		for _, r := range reports[i : i+window] {
			times = append(times, r.FirstGet)
		}
		slices.Sort(times)
		medians = append(medians, times[window/2])
	}
	return []harness.Contender{
		constant("first", medians[0]), constant("last", medians[len(medians)-1]), constant("slowest", slices.Max(medians)),
	}
}

func successionWritten(dir string) []harness.Contender {
	var total float64
	for _, r := range succession(dir) {
		total += r.Written
	}
	_, size := usage(dir)
	return []harness.Contender{constant("written", total), constant("the cache's size", float64(size)/million)}
}

func successionFiles(dir string) []harness.Contender {
	succession(dir)
	files, _ := usage(dir)
	return []harness.Contender{constant("larder", float64(files))}
}
