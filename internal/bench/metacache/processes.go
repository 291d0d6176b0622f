package main

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/larder/larder/internal/bench/harness"
)

// A workshop makes the caches that several rows look at, each only once.
type workshop struct {
	dir        string
	filled     map[string]*filled
	succession []report
}

// A filled is a cache that one process has written before it exited.
type filled struct {
	dir    string
	n      int
	writer report
	next   report // of the process after that, which finds the journals that were left
}

func (w *workshop) fill(n int, flush bool) *filled {
	dir := filepath.Join(w.dir, fmt.Sprint(n, flush))
	if w.filled[dir] == nil {
		f := &filled{dir: dir, n: n, writer: inChild(dir, 0, n, flush)}
		f.next, w.filled[dir] = f.look(), f
	}
	return w.filled[dir]
}

func (f *filled) look() report { return inChild(f.dir, f.n, f.n, false) }

func (w *workshop) firstGetTime(flush bool) func(string) []harness.Contender {
	return func(string) []harness.Contender {
		small, large := w.fill(10_000, flush), w.fill(10*million, flush)
		return []harness.Contender{
			{Name: "10,000", Measure: func() float64 { return small.look().FirstGet }},
			{Name: "10M", Measure: func() float64 { return large.look().FirstGet }},
		}
	}
}

// firstGetAfterALoad times the two processes that follow a load of 10M entries. Each exits
// at once, so the first leaves the journals to the second. For each further turn, another
// process goes on with the load.
func (w *workshop) firstGetAfterALoad(string) []harness.Contender {
	const more = 333_333
	f := w.fill(10*million, false)
	first, second := []float64{f.next.FirstGet}, []float64{f.look().FirstGet}
	for range loadTurns - 1 {
		inChild(f.dir, f.n, f.n+more, false)
		f.n += more
		first = append(first, f.look().FirstGet)
		second = append(second, f.look().FirstGet)
	}
	return []harness.Contender{
		constant("the next process", median(first)), constant("its slowest turn", slices.Max(first)),
		constant("the one after it", median(second)), constant("its slowest", slices.Max(second)),
	}
}

const loadTurns = 7

func median(figures []float64) float64 { return slices.Sorted(slices.Values(figures))[len(figures)/2] }

func (w *workshop) firstGetHeap(string) []harness.Contender {
	unflushed := w.fill(10*million, false)
	return []harness.Contender{
		constant("flushed", w.fill(10*million, true).next.Allocated),
		constant("never flushed", unflushed.look().Allocated),
		constant("the first process after the load", unflushed.next.Allocated),
	}
}

func (w *workshop) bulkHeap(string) []harness.Contender {
	return []harness.Contender{constant("larder", w.fill(10*million, true).writer.PeakHeap)}
}

// succeed has 1,000 processes in turn add 10 entries to a million.
func (w *workshop) succeed() (dir string, reports []report) {
	const each = 10
	dir = filepath.Join(w.dir, "succession")
	if w.succession == nil {
		inChild(dir, 0, million, true)
		for i := range 1000 {
			w.succession = append(w.succession, inChild(dir, million+i*each, million+(i+1)*each, false))
		}
	}
	return dir, w.succession
}

func (w *workshop) successionOpen(string) []harness.Contender {
	// One process is too noisy a figure, so each is the median of 21 neighbors.
	const window = 21
	_, reports := w.succeed()
	var medians []float64
	for i := range len(reports) - window + 1 {
		var times []float64
		for _, r := range reports[i : i+window] {
			times = append(times, r.FirstGet)
		}
		medians = append(medians, median(times))
	}
	return []harness.Contender{
		constant("first", medians[0]), constant("last", medians[len(medians)-1]), constant("slowest", slices.Max(medians)),
	}
}

func (w *workshop) successionWritten(string) []harness.Contender {
	dir, reports := w.succeed()
	var total float64
	for _, r := range reports {
		total += r.Written
	}
	_, size := usage(dir)
	return []harness.Contender{constant("written", total), constant("the cache's size", float64(size)/million)}
}

func (w *workshop) successionFiles(string) []harness.Contender {
	dir, _ := w.succeed()
	files, _ := usage(dir)
	return []harness.Contender{constant("larder", float64(files))}
}
