package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/larder/larder/derived"
)

var restoreCommand = command{
	name:    "restore",
	summary: "put a stored object at a path, or exit with status 1",
	forms:   []string{"[FLAGS] NAME PATH", "[FLAGS] -id ID PATH"},
	detail: `Restore puts the object saved last under NAME and exactly the given attributes
at PATH, or writes it to standard output if PATH is - (a folder as a tar archive).
If there is no such object, or it is damaged, nothing is written and the exit
status is 1. With -latest, the object may have more attributes than those given.`,
	define: func(e *env, flags *flag.FlagSet) action {
		attrs := attrFlag(flags, "an attribute, as `KEY=VALUE`")
		var id derived.ID
		parsedFlag(flags, &id, "id", "restore the object with this `ID`, even if a later save has superseded it", parseID)
		var opts derived.RestoreOptions
		boolFlag(flags, &opts.KeepModTime, "keep-mtime", "give each file the time that it had when saved, instead of the present")
		latest := newBoolFlag(flags, "latest", "restore the newest object of NAME that has at least the given attributes")
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			byID, operands := id != derived.ID{}, []string{"NAME", "PATH"}
			if byID {
				operands = operands[1:]
			}
			if err := expect(args, operands...); err != nil {
				return err
			}
			if byID && len(attrs) > 0 {
				return usageError("-id and -attr exclude each other")
			}
			if byID && *latest {
				return usageError("-id and -latest exclude each other")
			}
			path, err := parsePath(args[len(args)-1])
			if err != nil {
				return err
			}
			return e.withCache(ctx, func(cache *derived.Cache) (err error) {
				defer e.console.progress(func() string { return "restoring" })()
				var h *derived.Handle
				switch {
				case byID:
					h, err = cache.Open(id)
				case *latest:
					h, err = cache.GetLatest(ctx, args[0], attrs)
				default:
					h, err = cache.Get(ctx, args[0], attrs)
				}
				if err == nil {
					err = errors.Join(restore(ctx, e, h, path, opts), h.Close())
				}
				if errors.Is(err, derived.ErrCorrupt) {
					return fmt.Errorf("%w: %w", errDamageFound, err)
				}
				return err
			})
		}
	},
}

func restore(ctx context.Context, e *env, h *derived.Handle, path string, opts derived.RestoreOptions) error {
	if path != stdio {
		// The cache recovers from a kill by itself, but nobody would remove a
		// temporary file beside path.
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		return h.Restore(ctx, path, opts)
	}
	// What has gone down a pipe cannot be taken back, so Path verifies it first.
	if _, err := h.Path(); err != nil {
		return err
	}
	_, err := io.Copy(e.out, h)
	return err
}
