package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
)

var limitsCommand = command{
	name:    "limits",
	summary: "show or change how much the cache keeps",
	forms:   []string{"[FLAGS]"},
	detail: `Limits stores the given limits in the cache's folder, where they bind every
process, evicts what exceeds them, and prints them all. Any may be "unlimited".`,
	define: func(e *env, flags *flag.FlagSet) action {
		var change derived.Limits
		bytesFlag(flags, &change.Bytes)
		parsedFlag(flags, &change.Total, "total", "keep at most `N` objects", parseCount)
		parsedFlag(flags, &change.PerName, "per-name", "keep at most `N` objects of a name", parseCount)
		parsedFlag(flags, &change.PerAttr, "per-attr", "keep at most `N` objects of a name with one value of their -evict-by attribute", parseCount)
		parsedFlag(flags, &change.MaxAge, "max-age", "evict what has gone unused for this `duration`, such as 7d", parseMaxAge)
		asJSON := newBoolFlag(flags, "json", "print them as JSON, with null for unlimited")
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				if err := changeLimits(e, cache, change); err != nil {
					return err
				}
				l, err := cache.Limits()
				if err != nil {
					return err
				}
				fields := []field{
					limitField("bytes", l.Bytes, math.MaxInt64, formatSize),
					limitField("total", l.Total, derived.Unlimited, formatCount),
					limitField("per_name", l.PerName, derived.Unlimited, formatCount),
					limitField("per_attr", l.PerAttr, derived.Unlimited, formatCount),
				}
				if l.MaxAge > 0 && l.MaxAge != math.MaxInt64 {
					fields = append(fields, field{"max_age", formatDuration(l.MaxAge), strconv.FormatFloat(l.MaxAge.Seconds(), 'f', -1, 64)})
				}
				return printReport(e.out, *asJSON, fields)
			})
		}
	},
}

func parseMaxAge(s string) (time.Duration, error) {
	if isUnlimited(s) {
		return derived.Unlimited, nil
	}
	age, err := parseDuration(s)
	switch {
	case err != nil:
		return 0, fmt.Errorf(`%w, or "unlimited"`, err)
	case age <= 0:
		return 0, errors.New(`want more than zero, or "unlimited"`)
	}
	return age, nil
}

func changeLimits(e *env, cache *derived.Cache, change derived.Limits) error {
	if change == (derived.Limits{}) {
		return nil
	}
	defer e.console.progress(func() string { return "evicting" })()
	runner.RemoveShortcuts(e.dir)
	return cache.SetLimits(change)
}

func limitField[N int | int64](name string, n, none N, format func(N) string) field {
	f := number(name, int64(n))
	f.text = format(n)
	if n == none {
		f.json = "null"
	}
	return f
}
