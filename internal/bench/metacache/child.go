package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/larder/larder/internal/bench/harness"
)

const roleVariable = "LARDER_BENCH_ROLE"

// A report is what a child process has measured.
type report struct {
	FirstGet  float64 // µs, opening included
	Allocated float64 // MB of heap allocated up to the end of that Get, garbage included
	PeakHeap  float64 // MB of heap ever obtained from the system
	Written   float64 // MB, or 0 where the system does not tell
}

// inChild has a new process get one key, set the keys from <= i < to, flush if
// asked, and exit.
func inChild(dir string, from, to int, flush bool) (r report) {
	cmd := exec.Command(harness.Must(os.Executable()), dir, strconv.Itoa(from), strconv.Itoa(to))
	cmd.Env = append(os.Environ(), roleVariable+"="+map[bool]string{false: "exit", true: "flush"}[flush])
	cmd.Stderr = os.Stderr
	harness.Check(json.Unmarshal(harness.Must(cmd.Output()), &r))
	return r
}

func playRole(role string, args []string) {
	from, to := harness.Must(strconv.Atoi(args[1])), harness.Must(strconv.Atoi(args[2]))
	c := newCache[hash, uint32](args[0])
	var r report
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	start := time.Now()
	n, ok := c.Get(hashOf(7))
	r.FirstGet = float64(time.Since(start)) / float64(time.Microsecond)
	runtime.ReadMemStats(&after)
	r.Allocated = float64(after.TotalAlloc-before.TotalAlloc) / million
	expect(from == 0 || ok && n == 7)

	fillHashes(c, from, to)
	if role == "flush" {
		harness.Check(c.Flush())
	}
	runtime.ReadMemStats(&after)
	r.PeakHeap, r.Written = float64(after.HeapSys)/million, bytesWritten()/million
	harness.Check(json.NewEncoder(os.Stdout).Encode(r))
}

// bytesWritten adds what Linux counts as passed to write(2) to what it counts as
// pages made dirty, which covers mappings. That counts some bytes twice.
func bytesWritten() (total float64) {
	counts, _ := os.ReadFile("/proc/self/io") // missing on other systems
	for line := range strings.Lines(string(counts)) {
		if name, count, _ := strings.Cut(strings.TrimSpace(line), ": "); name == "wchar" || name == "write_bytes" {
			total += harness.Must(strconv.ParseFloat(count, 64))
		}
	}
	return total
}
