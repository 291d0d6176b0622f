package main

import (
	"context"
	"flag"

	"github.com/larder/larder/derived"
)

var statsCommand = command{
	name:    "stats",
	summary: "show the cache's size and counters",
	forms:   []string{"[FLAGS]"},
	detail:  "Stats prints what the cache holds, and counters that add up every process's work.",
	define: func(e *env, flags *flag.FlagSet) action {
		asJSON := flags.Bool("json", false, "print them as JSON")
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				s := cache.Stats()
				return printReport(e.out, *asJSON, []field{
					number("objects", s.Objects),
					byteSize("bytes", s.Bytes),
					number("hits", s.Hits),
					number("misses", s.Misses),
					number("saves", s.Saves),
					number("builds", s.Builds),
					number("evictions", s.Evictions),
					number("damaged", s.Damaged),
					number("remote_hits", s.RemoteHits),
					number("remote_misses", s.RemoteMisses),
					number("remote_uploads", s.RemoteUploads),
					number("remote_errors", s.RemoteErrors),
					number("remote_skipped", s.RemoteSkipped),
				})
			})
		}
	},
}
