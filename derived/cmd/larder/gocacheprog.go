package main

import (
	"context"
	"flag"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/gocacheprog"
)

var gocacheprogCommand = command{
	name:    "gocacheprog",
	summary: "be the go command's build cache",
	forms:   []string{"[FLAGS]"},
	detail: `Gocacheprog is started by the go command, and talks to it on standard input and
output:

	export GOCACHEPROG="larder gocacheprog -dir $HOME/.cache/go-larder -bytes 10G"`,
	define: func(e *env, flags *flag.FlagSet) action {
		var change derived.Limits
		bytesFlag(flags, &change.Bytes)
		flags.DurationVar(&e.options.PathGrace, "grace", time.Hour,
			"how long the files that a go command was given outlast it, whatever is evicted")
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			if e.options.PathGrace < 0 {
				return usageError("-grace must not be negative")
			}
			if os.Getenv("GOGC") == "" {
				// The live heap is small, and a collection takes a core from the build.
				debug.SetGCPercent(400)
			}
			if !isTerminal(e.in) {
				// The go command outlives an interrupt while the program that it runs
				// winds down, and fails if its cache goes first. Its exit ends the input.
				ignored := make(chan os.Signal, 1)
				signal.Notify(ignored, os.Interrupt, syscall.SIGPIPE)
				defer signal.Stop(ignored)
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				if l, err := cache.Limits(); err != nil || l.Bytes != change.Bytes {
					if err := changeLimits(e, cache, change); err != nil {
						e.options.Logger.Warn("cannot change the limit", "err", err)
					}
				}
				return gocacheprog.Serve(ctx, e.in, e.out, gocacheprog.Options{
					Cache:    cache,
					Dir:      e.dir,
					Grace:    e.options.PathGrace,
					SlowGets: e.options.Remote != nil,
					GoCache:  os.Getenv("GOCACHE"),
					Logger:   e.options.Logger,
				})
			})
		}
	},
}
