package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
)

// An env is what every command works with.
type env struct {
	in      io.Reader
	out     io.Writer
	console console

	args    []string // the whole command line, but for the program
	dir     string
	remote  remoteFlags
	options derived.Options

	killedBy syscall.Signal // that ended the command of "larder run"
}

// newFlagSet returns the flags that all commands take, keeping the values that
// they already have. The set prints nothing, since its messages quote arguments.
func (e *env) newFlagSet() *flag.FlagSet {
	flags := flag.NewFlagSet("larder", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	parsedFlag(flags, &e.dir, "dir", "the cache's `folder` (default $LARDER_DIR, or else larder-derived in the user's cache folder)", parseDir)
	boolFlag(flags, &e.console.quiet, "q", "do not report progress or a miss")
	boolFlag(flags, &e.console.quiet, "quiet", "the same as -q")
	return flags
}

// findDir sets e.dir, unless -dir has.
func (e *env) findDir() (err error) {
	switch {
	case e.dir != "":
	case getenv("LARDER_DIR") != "":
		e.dir, err = parseDir(os.Getenv("LARDER_DIR"))
		if err != nil {
			return fmt.Errorf("LARDER_DIR: %w", err)
		}
	default:
		e.dir, err = defaultDir()
		if err != nil {
			return fmt.Errorf("set -dir or LARDER_DIR: %w", err)
		}
	}
	return nil
}

func defaultDir() (string, error) {
	parent, err := os.UserCacheDir()
	if goCache := os.Getenv("GOCACHE"); err != nil && filepath.IsAbs(goCache) {
		parent, err = goCache, nil // a container often has that and no home
	}
	if err != nil {
		return "", err
	}
	return filepath.Join(parent, "larder-derived"), nil
}

// withCache opens the cache, calls use, and closes the cache.
func (e *env) withCache(ctx context.Context, use func(*derived.Cache) error) (err error) {
	if err := e.findDir(); err != nil {
		return err
	}
	e.options.Logger = e.console.logger()
	if err := e.remote.configure(ctx, &e.options); err != nil {
		return err
	}
	runner.CountHits(ctx, e.dir)
	cache, err := derived.Open(e.dir, e.options)
	if err != nil {
		return err
	}
	err = use(cache)
	if e.options.Remote != nil {
		defer e.console.progress(func() string { return "finishing uploads" })()
	}
	return errors.Join(err, e.remote.close(ctx, cache))
}
