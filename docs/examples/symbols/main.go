// Symbols builds a page of documentation for each package in a Go source tree,
// and an index of their symbols. It uses each of larder's packages:
//
//   - metacache knows a file's digest by its size and time, so it is not read again;
//   - lrudisk holds what was parsed from each file, by its digest;
//   - memcache holds whole packages, which their importers' pages need too;
//   - derived holds the finished pages;
//   - sortedmap is the index.
//
// Usage:
//
//	symbols FOLDER            build cold, then warm in a second process, and compare
//	symbols -work DIR FOLDER  build once into DIR/site, with the caches in DIR
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"time"
)

func main() {
	work := flag.String("work", "", "build once, keeping the site and the caches in this `folder`")
	flag.Parse()
	if flag.NArg() != 1 {
		fmt.Fprintln(os.Stderr, "usage: symbols [-work DIR] FOLDER")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	var err error
	if *work != "" {
		err = buildSite(ctx, flag.Arg(0), *work, os.Stdout)
	} else {
		err = coldThenWarm(ctx, flag.Arg(0))
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "symbols:", err)
		os.Exit(1)
	}
}

// coldThenWarm builds the site in two processes that share only the caches.
func coldThenWarm(ctx context.Context, src string) (err error) {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	work, err := os.MkdirTemp("", "symbols-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(work)) }()

	var times [2]time.Duration
	var sites [2]digest
	for i, name := range []string{"Cold", "Warm"} {
		fmt.Printf("%s run over %s\n", name, src)
		run := exec.CommandContext(ctx, self, "-work", work, "--", src)
		run.Stdout, run.Stderr = os.Stdout, os.Stderr
		start := time.Now()
		if err := run.Run(); err != nil {
			return fmt.Errorf("the run failed: %w", err)
		}
		times[i] = time.Since(start).Round(time.Millisecond)
		sites[i], err = takeSite(work)
		if err != nil {
			return err
		}
	}
	if sites[0] != sites[1] {
		return fmt.Errorf("the results differ: cold %x, warm %x", sites[0], sites[1])
	}
	fmt.Printf("Both runs built the same site (%x): cold %v, warm %v\n", sites[0][:6], times[0], times[1])
	return nil
}
