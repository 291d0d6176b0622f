package main

import (
	"context"
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
)

var versionCommand = command{
	name:    "version",
	summary: "show which larder this is",
	forms:   []string{"[FLAGS]"},
	detail:  "Version prints the version of the module that larder was built from, and that of Go.",
	define: func(e *env, _ *flag.FlagSet) action {
		return func(_ context.Context, args []string) error {
			if err := expect(args); err != nil {
				return err
			}
			version := "(devel)"
			if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
				version = info.Main.Version
			}
			_, err := fmt.Fprintf(e.out, "larder version %s %s %s/%s\n", version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		}
	},
}
