// Command memcache measures larder's memcache beside otter, theine, ristretto
// and golang-lru.
//
// The hit-ratio rows need a folder of traces in the environment variable TRACES:
// files named *.txt.gz, with one decimal key a line. They also draw the plot
// that the -plot flag names.
package main

import (
	"flag"
	"log"
	"os"
	"slices"

	"github.com/larder/larder/internal/bench/harness"
)

func main() {
	plot := flag.String("plot", "", "draw the hit ratios into this `file` (default docs/hit-ratios.svg in the checkout)")
	flag.Func("mutexprofile", "only write a profile of contention at GOMAXPROCS=64 to this `file`", func(path string) error {
		profileMutexes(path)
		os.Exit(0)
		return nil
	})
	log.SetFlags(0)
	rows := slices.Concat(speedRows("int", intKey), speedRows("string", stringKey), footprintRows())
	if dir := os.Getenv("TRACES"); dir != "" {
		rows = append(rows, hitRatioRows(dir, plot)...)
	} else {
		log.Print("memcache: skipping the hit ratios, since TRACES names no folder of traces")
	}
	harness.Main("memcache", rows)
}
