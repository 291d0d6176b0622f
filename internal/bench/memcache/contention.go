package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"

	"github.com/larder/larder/internal/bench/harness"
	"github.com/larder/larder/memcache"
)

// profileMutexes writes the mutex profile of 64 processors that get or set mostly
// new keys, once the cache has had time to split.
func profileMutexes(path string) {
	const processors, entries, ops = 64, 200_000, 40_000
	runtime.GOMAXPROCS(processors)
	_, c := openLarder(memcache.Options[uint64, uint64]{MaxEntries: entries})
	defer c.close()
	c.fill(0, entries, intKey)
	var ns float64
	for round := range 3 {
		if round == 2 {
			runtime.SetMutexProfileFraction(1)
		}
		ns = harness.Parallel(processors, ops, func(thread int) {
			for i := range ops {
				c.getOrSet(intKey(uint64((round*processors+thread)*ops+i)), 1)
			}
		})
	}
	fmt.Printf("%d sets of new keys on %d processors, at %.0f ns each\n", processors*ops, processors, ns)
	f := harness.Must(os.Create(path))
	harness.Check(pprof.Lookup("mutex").WriteTo(f, 0))
	harness.Check(f.Close())
}
