package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/larder/larder/derived"
)

// stdio, as a path, means standard input or output.
const stdio = "-"

var saveCommand = command{
	name:    "save",
	summary: "store a file or a folder under a name and attributes",
	forms:   []string{"[FLAGS] NAME PATH"},
	detail:  "Save stores the file or folder at PATH, or standard input if PATH is -.",
	define: func(e *env, flags *flag.FlagSet) action {
		opts := derived.SaveOptions{Attrs: attrFlag(flags, "an attribute, as `KEY=VALUE`")}
		flags.StringVar(&opts.EvictBy, "evict-by", "", "evict the objects of NAME that have the same value of this attribute `KEY` first")
		compress := newBoolFlag(flags, "compress", "store it compressed")
		asJSON := newBoolFlag(flags, "json", "print the object as JSON")
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			if err := expect(args, "NAME", "PATH"); err != nil {
				return err
			}
			path, err := parsePath(args[1])
			if err != nil {
				return err
			}
			if _, ok := opts.Attrs[opts.EvictBy]; !ok && opts.EvictBy != "" {
				return usageError(fmt.Sprintf("-evict-by %q names no -attr", opts.EvictBy))
			}
			if *compress {
				opts.Storage = derived.Compressed
			}
			return e.withCache(ctx, func(cache *derived.Cache) error {
				object, err := save(ctx, e, cache, args[0], path, opts)
				if err != nil || !*asJSON {
					return err
				}
				return printJSON(e.out, describe(object))
			})
		}
	},
}

func save(ctx context.Context, e *env, cache *derived.Cache, name, path string, opts derived.SaveOptions) (derived.Object, error) {
	if path != stdio {
		defer e.console.progress(func() string { return "saving" })()
		return cache.SaveFile(ctx, name, path, opts)
	}
	in := &countingReader{r: e.in}
	defer e.console.progress(func() string { return "saving, " + formatSize(in.read.Load()) + " so far" })()
	return cache.Save(ctx, name, in, opts)
}

type countingReader struct {
	r    io.Reader
	read atomic.Int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.read.Add(int64(n))
	return n, err
}
