package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strconv"
	"sync/atomic"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/internal/gocacheprog"
)

var errDamageFound = errors.New("damage was found and removed")

var verifyCommand = command{
	name:    "verify",
	summary: "check every object, and remove what is damaged or left over",
	forms:   []string{"[FLAGS]"},
	detail: `Verify reads every object, drops those that are damaged, and deletes files that
belong to none. If there was damage, the exit status is 1. Others may use the
cache meanwhile.`,
	define: func(e *env, flags *flag.FlagSet) action {
		asJSON := newBoolFlag(flags, "json", "print the report as JSON")
		return func(ctx context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				r, err := verify(ctx, e, cache)
				if err != nil {
					return err
				}
				reset := strconv.FormatBool(r.IndexReset)
				fields := []field{
					number("objects", r.Objects),
					byteSize("bytes", r.Bytes),
					number("damaged", r.Damaged),
					number("orphans", r.Orphans),
					{"index_reset", reset, reset},
				}
				if r.IndexRepaired {
					fields = append(fields, field{"index_repaired", "true", "true"})
				}
				err = printReport(e.out, *asJSON, fields)
				if err == nil && (r.Damaged > 0 || r.IndexReset || r.IndexRepaired) {
					return errDamageFound
				}
				return err
			})
		}
	},
}

func verify(ctx context.Context, e *env, cache *derived.Cache) (derived.VerifyReport, error) {
	var latest atomic.Pointer[derived.VerifyReport]
	latest.Store(new(derived.VerifyReport))
	defer e.console.progress(func() string {
		r := latest.Load()
		return fmt.Sprintf("verified %d of %d objects, %s of %s", r.Objects, r.TotalObjects, formatSize(r.Bytes), formatSize(r.TotalBytes))
	})()
	report, err := cache.Verify(ctx, derived.VerifyOptions{Progress: func(r derived.VerifyReport) { latest.Store(&r) }})
	return report, errors.Join(err, gocacheprog.Sweep(e.dir))
}
