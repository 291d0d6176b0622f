package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/larder/larder/derived"
)

var statsCommand = command{
	name:    "stats",
	summary: "show the cache's size and counters",
	forms:   []string{"[FLAGS]"},
	detail:  "Stats prints what the cache holds, and counters that add up every process's work.",
	define: func(e *env, flags *flag.FlagSet) action {
		asJSON := newBoolFlag(flags, "json", "print them as JSON")
		reset := newBoolFlag(flags, "reset", "then set the counters to zero")
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				s := cache.Stats()
				err := printReport(e.out, *asJSON, []field{
					number("objects", s.Objects),
					byteSize("bytes", s.Bytes),
					number("hits", s.Hits),
					number("misses", s.Misses),
					{name: "hit_rate", text: hitRate(s)},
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
				if err != nil || !*reset {
					return err
				}
				return cache.ResetStats()
			})
		}
	},
}

// hitRate gives the share of look-ups that hit. One that the remote answered was a miss here.
func hitRate(s derived.Stats) string {
	if s.Hits+s.Misses == 0 {
		return "-"
	}
	percent := func(hits int64) string { return fmt.Sprintf("%.1f%%", 100*float64(hits)/float64(s.Hits+s.Misses)) }
	if s.RemoteHits == 0 {
		return percent(s.Hits)
	}
	return percent(s.Hits) + " here, " + percent(s.Hits+min(s.RemoteHits, s.Misses)) + " with the remote"
}
