package main

import (
	"bufio"
	"compress/gzip"
	"container/heap"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/larder/larder/internal/bench/harness"
)

const traceSuffix = ".txt.gz"

// A trace is a recorded sequence of requests.
type trace struct {
	name     string
	keys     []uint64
	distinct int
	next     []int // for each request, the next one for its key, or len(keys)
}

func traceNames(dir string) []string {
	var names []string
	for _, file := range harness.Must(os.ReadDir(dir)) {
		if name, ok := strings.CutSuffix(file.Name(), traceSuffix); ok {
			names = append(names, name)
		}
	}
	if names == nil {
		log.Fatalf("TRACES: no *%s in %s", traceSuffix, dir)
	}
	return names
}

func readTraces(dir string, names []string) []*trace {
	var traces []*trace
	for _, name := range names {
		traces = append(traces, newTrace(name, harness.Must(readKeys(filepath.Join(dir, name+traceSuffix)))))
	}
	return traces
}

func readKeys(path string) ([]uint64, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { harness.Check(f.Close()) }()
	text, err := gzip.NewReader(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var keys []uint64
	lines := bufio.NewScanner(text)
	for lines.Scan() {
		k, err := strconv.ParseUint(lines.Text(), 10, 64)
		if err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, len(keys)+1, err)
		}
		keys = append(keys, k)
	}
	return keys, lines.Err()
}

func newTrace(name string, keys []uint64) *trace {
	t := &trace{name: name, keys: keys, next: make([]int, len(keys))}
	following := make(map[uint64]int)
	for i := len(keys) - 1; i >= 0; i-- {
		at, ok := following[keys[i]]
		if !ok {
			at = len(keys)
		}
		t.next[i], following[keys[i]] = at, i
	}
	t.distinct = len(following)
	return t
}

// replay returns the percentage of hits, and closes c.
func (t *trace) replay(c cache[uint64]) float64 {
	defer c.close()
	hits := 0
	for _, k := range t.keys {
		if c.getOrSet(k, k) {
			hits++
		} else {
			c.wait()
		}
	}
	return t.percent(hits)
}

func (t *trace) percent(hits int) float64 { return 100 * float64(hits) / float64(len(t.keys)) }

// optimum returns the percentage of hits under Belady's rule: admit every miss,
// and evict the key whose next request is the furthest off.
func (t *trace) optimum(entries int) float64 {
	cached := make([]bool, len(t.keys)+1) // by the request that would hit
	var nexts maxHeap                     // those in the past are stale, and never come up
	hits, held := 0, 0
	for i, next := range t.next {
		switch {
		case cached[i]:
			hits++
		case held < entries:
			held++
		default:
			cached[heap.Pop(&nexts).(int)] = false
		}
		cached[next] = true
		heap.Push(&nexts, next)
	}
	return t.percent(hits)
}

type maxHeap []int

func (h maxHeap) Len() int           { return len(h) }
func (h maxHeap) Less(i, j int) bool { return h[i] > h[j] }
func (h maxHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *maxHeap) Push(x any)        { *h = append(*h, x.(int)) }

func (h *maxHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
