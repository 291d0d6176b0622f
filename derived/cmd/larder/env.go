package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/larder/larder/derived"
)

// An env is what every command works with.
type env struct {
	in      io.Reader
	out     io.Writer
	console console

	dir     string
	remote  remoteFlags
	options derived.Options
}

// newFlagSet returns the flags that all commands take, keeping the values that
// they already have. The set prints nothing, since its messages quote arguments.
func (e *env) newFlagSet() *flag.FlagSet {
	flags := flag.NewFlagSet("larder", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.Func("dir", "the cache's `folder` (default $LARDER_DIR, or else larder-derived in the user's cache folder)",
		func(dir string) error {
			if dir == "" {
				return errEmpty
			}
			e.dir = dir
			return nil
		})
	flags.BoolVar(&e.console.quiet, "q", e.console.quiet, "do not report progress or a miss")
	return flags
}

// withCache opens the cache, calls use, and closes the cache.
func (e *env) withCache(ctx context.Context, use func(*derived.Cache) error) (err error) {
	e.dir = cmp.Or(e.dir, os.Getenv("LARDER_DIR"))
	if e.dir == "" {
		parent, err := os.UserCacheDir()
		if err != nil {
			return fmt.Errorf("set -dir or LARDER_DIR: %w", err)
		}
		e.dir = filepath.Join(parent, "larder-derived")
	}
	e.options.Logger = e.console.logger()
	e.options.Remote, err = e.remote.open(ctx, e.options.Logger)
	if err != nil {
		return err
	}
	e.options.RemoteReadOnly = e.remote.readOnly && e.options.Remote != nil
	cache, err := derived.Open(e.dir, e.options)
	if err != nil {
		return err
	}
	err = use(cache)
	if e.options.Remote != nil {
		defer e.console.progress(func() string { return "finishing uploads" })()
	}
	return errors.Join(err, cache.Close())
}
