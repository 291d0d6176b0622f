package main

import (
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/internal/bench/harness"
)

var keepIn = flag.String("fixtures", "", "keep the large caches in this `folder`, for the next run")

const (
	// The oldest objects, which the benchmark evicts, each have a file of their own. The rest share
	// a thousand, which spares the disk a million files.
	distinct = 60_000

	evictionsPerRound = 4000
)

var tempFixtures string

func removeFixtures() { harness.Check(os.RemoveAll(tempFixtures)) }

// fixture returns the folder of a full cache of n objects, named by consecutive numbers.
func fixture(n int) string {
	parent := *keepIn
	if parent == "" {
		if tempFixtures == "" {
			tempFixtures = harness.Must(os.MkdirTemp("", "larder-bench-"))
		}
		parent = tempFixtures
	}
	dir := filepath.Join(parent, strconv.Itoa(n))
	c := open(dir)
	defer closer(c)()
	harness.Check(c.SetLimits(derived.Limits{Total: n}))
	for i := int(c.Stats().Objects); i < n; i++ {
		if i%200_000 == 199_999 {
			log.Printf("saved %d of %d objects", i+1, n)
		}
		content := i
		if i >= distinct {
			content = -1 - i%1000
		}
		saveNumbered(c, i, content)
	}
	return dir
}

func saveNumbered(c *derived.Cache, name, content int) {
	harness.Must(c.Save(ctx, strconv.Itoa(name), strings.NewReader(fmt.Sprintf("%1024d", content)), derived.SaveOptions{}))
}

// getOnce prints the microseconds that it takes to open a cache, get an object and close both.
func getOnce(args []string) {
	start := time.Now()
	c := open(args[0])
	harness.Check(harness.Must(c.Get(ctx, args[1], nil)).Close())
	harness.Check(c.Close())
	fmt.Print(float64(time.Since(start)) / 1e3)
}

func openRow() harness.Row {
	contender := func(label string, n int) harness.Contender {
		dir := fixture(n)
		c := open(dir)
		newest := int(c.Stats().Saves) - 1
		closer(c)()
		return harness.Contender{Name: label, Measure: func() (total float64) {
			// Enough processes to fill the journal, so that the mean includes its folding.
			const processes = 200
			for range processes {
				name := strconv.Itoa(newest - rand.IntN(n/2))
				total += harness.Must(strconv.ParseFloat(string(harness.Must(child("get", dir, name).Output())), 64))
			}
			return total / processes
		}}
	}
	return harness.Row{
		Name: "Open, one Get and Close in a new process", Unit: "µs", Goal: "at least 0.33×",
		Prepare: func(string) []harness.Contender {
			return []harness.Contender{contender("1M objects", 1_000_000), contender("1,000 objects", 1000)}
		},
	}
}

func evictRow() harness.Row {
	contender := func(label string, n int) harness.Contender {
		c := open(fixture(n))
		return harness.Contender{Name: label, Close: closer(c), Measure: func() float64 {
			before := c.Stats()
			figure := harness.PerOp(evictionsPerRound, func() {
				for i := range evictionsPerRound {
					saveNumbered(c, int(before.Saves)+i, int(before.Saves)+i)
				}
			})
			if c.Stats().Evictions-before.Evictions != evictionsPerRound {
				panic("not every save evicted")
			}
			return figure / 1e3
		}}
	}
	return harness.Row{
		Name: "A save that evicts", Unit: "µs", Goal: "at least 0.5×",
		Prepare: func(string) []harness.Contender {
			return []harness.Contender{contender("1M objects", 1_000_000), contender("10,000 objects", 10_000)}
		},
	}
}
