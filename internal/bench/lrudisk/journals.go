package main

import (
	"bufio"
	"fmt"
	"hash/crc32"
	"io"
	"log"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/lrudisk"
)

const (
	entries     = 1_000_000
	millisecond = 1e6
)

func journalRows() []harness.Row {
	return []harness.Row{
		openRow("Open 1M entries, a journal that Java wrote", shape{edits: true}),
		openRow("Open 1M entries, each its own journal", shape{edits: true, marks: true}),
		openRow("Open 1M entries, each its own rebuilt journal", shape{marks: true}),
		{Name: "Heap for an entry: 64-character key, two values", Unit: "B", Goal: "under 150", Rounds: 1, Prepare: prepareHeap},
		{
			Name: "Slowest Get during a rebuild of 1M entries", Unit: "ms", Rounds: 3,
			Goal: "under a tenth of the rebuild", Prepare: prepareRebuild,
		},
	}
}

// A shape describes a journal of entries with two values. Writing it directly
// spares making two million files, which neither cache looks at when it opens.
type shape struct {
	edits    bool // each entry as the edit that made it, not as a rebuild states it
	marks    bool // as lrudisk writes it, with checksums
	longKeys bool // of 64 characters rather than OkHttp's 32
	reads    int  // READ records at the end
}

func (s shape) key(n int) string {
	if s.longKeys {
		return lrudisk.Key(keyOf(n))
	}
	return hashedKey(n)
}

// write makes the journal, and the files of entry 0.
func (s shape) write(dir string) string {
	head, body := make([]byte, 300), make([]byte, small)
	harness.Check(os.WriteFile(filepath.Join(dir, s.key(0)+".0"), head, 0o666))
	harness.Check(os.WriteFile(filepath.Join(dir, s.key(0)+".1"), body, 0o666))
	castagnoli := crc32.MakeTable(crc32.Castagnoli)
	sums := fmt.Sprintf(":%d:%08x:%d:%08x:", len(head), crc32.Checksum(head, castagnoli), len(body), crc32.Checksum(body, castagnoli))
	checked := func(mark string) string {
		return fmt.Sprintf("%s%08x\n", mark, crc32.Checksum([]byte(mark), castagnoli))
	}
	timeMark := checked(fmt.Sprintf("REMOVE ~edit1:t1-%016x-", time.Now().UnixNano()))

	f := harness.Must(os.Create(filepath.Join(dir, "journal")))
	w := bufio.NewWriterSize(f, 1<<20)
	fmt.Fprint(w, "libcore.io.DiskLruCache\n1\n0\n2\n\n")
	for n := range entries {
		key := s.key(n)
		if s.edits && s.marks {
			fmt.Fprintln(w, "REMOVE ~edit1:"+key)
		}
		if s.edits {
			fmt.Fprintln(w, "DIRTY", key)
		}
		if s.marks {
			fmt.Fprint(w, timeMark, checked("REMOVE ~sum1:"+key+sums))
		}
		fmt.Fprintln(w, "CLEAN", key, len(head), len(body))
	}
	read := "READ " + s.key(0) + "\n"
	for range s.reads {
		harness.Must(io.WriteString(w, read))
	}
	harness.Check(w.Flush())
	harness.Check(f.Sync()) // or writing it back would overlap the measurement
	harness.Check(f.Close())
	return dir
}

func openMillion(dir string) *lrudisk.Cache {
	c := harness.Must(lrudisk.Open(dir, lrudisk.Options{MaxBytes: noLimit, ValueCount: 2}))
	if c.Len() != entries {
		log.Panicf("opened %d entries, want %d", c.Len(), entries)
	}
	return c
}

func openRow(name string, ours shape) harness.Row {
	return harness.Row{Name: name, Unit: "ms", Goal: "5× OkHttp", Rounds: 3, Prepare: func(dir string) []harness.Contender {
		larderDir := ours.write(subdir(dir, "larder"))
		javaDir := shape{edits: ours.edits}.write(subdir(dir, "okhttp"))
		return []harness.Contender{
			{Name: "lrudisk", Measure: func() float64 {
				debug.FreeOSMemory() // a new process has no heap to reuse
				var c *lrudisk.Cache
				defer func() { harness.Check(c.Close()) }()
				return harness.PerOp(1, func() { c = openMillion(larderDir) }) / millisecond
			}},
			{Name: "OkHttp", Measure: func() float64 {
				j := startJVM(dir) // a cache is opened once in a process; the JVM's own start is not timed
				defer j.Kill()
				return j.open(javaDir, 2) / millisecond
			}},
		}
	}}
}

func prepareHeap(dir string) []harness.Contender {
	shape{marks: true, longKeys: true}.write(dir)
	return []harness.Contender{{Name: "lrudisk", Measure: func() float64 {
		before := harness.LiveHeap()
		c := openMillion(dir)
		defer func() { harness.Check(c.Close()) }()
		return (harness.LiveHeap() - before) / entries
	}}}
}

// prepareRebuild writes journals that the next read makes due for a rebuild.
func prepareRebuild(dir string) []harness.Contender {
	ours, javas := shape{marks: true, reads: entries - 1}, shape{reads: entries - 1}
	key := ours.key(0)
	measure := func() (slowest, rebuild time.Duration) {
		c := openMillion(ours.write(subdir(dir, "larder")))
		defer func() { harness.Check(c.Close()) }()
		start := time.Now()
		slowest = slowestGet(c, key, func(s lrudisk.Stats) bool { return s.Rebuilds > 0 })
		return slowest, time.Since(start)
	}
	// Both of our figures come from the same rebuilds, whichever is asked for first.
	var runs [][2]time.Duration
	figure := func(which int) func() float64 {
		turn := -1
		return func() float64 {
			turn++
			if turn == len(runs) {
				slowest, rebuild := measure()
				runs = append(runs, [2]time.Duration{slowest, rebuild})
			}
			return float64(runs[turn][which]) / millisecond
		}
	}
	j := startJVM(dir)
	return []harness.Contender{
		{Name: "lrudisk", Measure: figure(0)},
		{Name: "its whole rebuild", Measure: figure(1)},
		{Name: "OkHttp", Close: j.Kill, Measure: func() float64 {
			j.open(javas.write(subdir(dir, "okhttp")), 2)
			defer j.close()
			return j.figure("rebuild", key) / millisecond
		}},
	}
}
