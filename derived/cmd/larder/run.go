package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
)

var runCommand = command{
	name:    "run",
	summary: "run a command, or restore what it made from the same inputs",
	forms:   []string{"NAME [FLAGS] -- COMMAND [ARG]..."},
	detail: `Run runs COMMAND once for all callers. While its arguments, its executable and
the inputs, variables and attributes named here are the same, later calls restore
its outputs and print its text instead. The exit status is the command's.

	larder run main.o -in main.c -depfile main.d -out main.o -- cc -MD -c main.c`,
	keepsDashes: true,
	define: func(e *env, flags *flag.FlagSet) action {
		spec := runner.Spec{Attrs: attrFlag(flags, "anything else that the result depends on, as `KEY=VALUE`")}
		listFlag(flags, &spec.Inputs, "in", "an input: a file, a folder, or a `PATTERN` such as 'src/**/*.c'; with ! first, what to leave out", parsePath)
		listFlag(flags, &spec.Env, "env", "the `NAME` of an environment variable that the result depends on", parseVariableName)
		listFlag(flags, &spec.Outputs, "out", "the `PATH` of a file or folder that the command writes", parsePath)
		flags.Func("depfile", "the `PATH` where the command lists more inputs, in make's syntax", func(s string) (err error) {
			if spec.Depfile != "" {
				return errors.New("there can be only one")
			}
			spec.Depfile, err = parsePath(s)
			return err
		})
		explain := newBoolFlag(flags, "explain", "say why the command has to run")
		e.remote.define(flags)
		return func(ctx context.Context, args []string) error {
			dashes := slices.Index(args, "--")
			switch {
			case dashes < 0 || dashes == len(args)-1:
				return usageError(`missing "--" and the COMMAND after it`)
			case dashes > 1:
				return usageError(fmt.Sprintf("unexpected argument %q: quote a pattern, and repeat the flag for each path", args[1]))
			}
			if err := cmp.Or(expect(args[:dashes], "NAME"), expect(args[dashes+1:][:1], "COMMAND")); err != nil {
				return err
			}
			spec.Name, spec.Args = args[0], args[2:]
			return runCached(ctx, e, spec, *explain)
		}
	},
}

// A commandFailure is the status of a command that run has run.
type commandFailure process.Status

func (f commandFailure) Error() string { return fmt.Sprintf("exit status %d", f.Code) }

func runCached(ctx context.Context, e *env, spec runner.Spec, explain bool) error {
	opts := runner.Options{
		Stdout: e.out, Stderr: e.console.w, Logger: e.console.logger(),
		Waiting: func() func() {
			return e.console.progress(func() string { return "waiting for another run of this command" })
		},
	}
	opts.Stdin, _ = e.in.(*os.File)
	if explain {
		opts.Explain = func(line string) { e.console.say(word(spec.Name) + ": " + line) }
	}
	var status process.Status
	var err error
	trouble := e.withCache(ctx, func(cache *derived.Cache) error {
		opts.Cache, opts.Dir = cache, e.dir
		opts.Remote, opts.RemoteReadOnly = e.options.Remote != nil, e.options.RemoteReadOnly
		if e.remote.url == "" { // a remote is told of each hit, which a shortcut cannot do
			opts.Call, _ = shortcut.CallOf(e.args)
		}
		status, err = runner.Run(ctx, spec, opts)
		return nil
	})
	if errors.As(trouble, new(usageError)) {
		return trouble
	}
	if trouble != nil {
		opts.Logger.Warn("cannot use the cache", "err", trouble)
	}
	if opts.Cache == nil {
		status, err = runner.Run(ctx, spec, opts)
	}
	switch {
	case errors.As(err, new(runner.SpecError)):
		return usageError(err.Error())
	case err == nil && status != process.Status{}:
		return commandFailure(status)
	}
	return err
}

func parseVariableName(s string) (string, error) {
	name := strings.TrimSpace(s)
	switch {
	case name == "":
		return "", errEmpty
	case strings.ContainsAny(name, "=,$* \t"):
		return "", errors.New("want the name of one variable, such as CFLAGS; -attr takes KEY=VALUE")
	}
	return name, nil
}
