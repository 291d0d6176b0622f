// Larder is a build cache for Makefiles, scripts and the go command, and a way
// to look inside the folder of a [derived.Cache].
//
// Usage:
//
//	larder COMMAND [FLAGS] [ARGUMENTS]
//
// "larder help" lists the commands, and "larder COMMAND -h" describes one. In a
// Makefile:
//
//	larder run $@ -in $< -depfile $*.d -out $@ -- $(CC) $(CFLAGS) -MD -c -o $@ $<
//
// As the go command's cache:
//
//	export GOCACHEPROG="larder gocacheprog -bytes 10G"
//
// The exit status is 0 for success, 1 for a miss or for damage that verify has
// repaired, 2 for a wrong command line, 3 for any other failure, and 130 after
// an interrupt. That of run is its command's. The manual is docs/command.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/larder/larder/derived"
	_ "github.com/larder/larder/derived/cmd/larder/internal/early" // serves repeated hits of "larder run"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/internal/vfs"
)

const (
	exitOK          = 0
	exitNo          = 1
	exitUsage       = 2
	exitFailure     = 3
	exitInterrupted = 130
)

// A command is one of larder's verbs.
type command struct {
	name    string
	summary string
	forms   []string // what may follow the name
	detail  string
	// keepsDashes makes "--" one of the arguments, to show where another command's begin.
	keepsDashes bool
	// define declares the command's flags and returns what to do with the
	// arguments once they are parsed.
	define func(e *env, flags *flag.FlagSet) action
}

type action func(ctx context.Context, args []string) error

var commands = []command{
	runCommand, saveCommand, restoreCommand, lsCommand, rmCommand, limitsCommand, statsCommand, verifyCommand, gocacheprogCommand,
	remoteCommand, versionCommand,
}

// A usageError is a mistake on the command line.
type usageError string

func (e usageError) Error() string { return string(e) }

func main() {
	e := &env{in: os.Stdin, out: os.Stdout, console: console{w: os.Stderr}}
	if os.Getenv("GOGC") == "" {
		// The live heap is small, and a collection takes a core from the build.
		debug.SetGCPercent(400)
	}
	// The AWS SDK hands os.Stdin to a credential_process, which could then eat the
	// go command's requests.
	if null, err := vfs.Open(vfs.OS, os.DevNull); err == nil {
		os.Stdin = null.OS()
	}
	status := run(context.Background(), os.Args[1:], e)
	if e.killedBy != 0 {
		process.Die(e.killedBy)
	}
	os.Exit(status)
}

func run(ctx context.Context, args []string, e *env) int {
	e.args = args
	// Flags may come before the command too, so that a Makefile can say
	// LARDER = larder -dir .cache
	global := e.newFlagSet()
	version := newBoolFlag(global, "version", "")
	err := global.Parse(args)
	args = global.Args()
	if errors.Is(err, flag.ErrHelp) {
		args = []string{"help"}
	} else if err != nil {
		return e.finish("larder", usageError(err.Error()))
	}
	switch {
	case *version:
		args = []string{"version"}
	case len(args) == 0:
		printUsage(e.console.w)
		return exitUsage
	case args[0] == "help" && len(args) == 1:
		printUsage(e.out)
		return exitOK
	case args[0] == "help":
		args = []string{args[1], "-h"}
	}
	i := slices.IndexFunc(commands, func(c command) bool { return c.name == args[0] })
	if i < 0 {
		return e.finish("larder", usageError(fmt.Sprintf("unknown command %q", args[0])))
	}
	return e.finish("larder "+args[0], commands[i].run(ctx, e, args[1:]))
}

func (c command) run(ctx context.Context, e *env, args []string) error {
	flags := e.newFlagSet()
	do := c.define(e, flags)
	operands, err := parseInterleaved(flags, args, c.keepsDashes)
	if errors.Is(err, flag.ErrHelp) {
		c.printUsage(e.out, flags)
		return nil
	}
	if err != nil && c.keepsDashes && !slices.Contains(args, "--") && strings.Contains(err.Error(), "not defined") {
		return usageError(err.Error() + `; if it is the command's own, put "--" before the COMMAND`)
	}
	if err != nil {
		return usageError(err.Error())
	}
	return do(ctx, operands)
}

// finish reports err and returns the exit status for it.
func (e *env) finish(invoked string, err error) int {
	var usage usageError
	var failure commandFailure
	var notStarted *process.StartError
	switch {
	case err == nil:
		return exitOK
	case errors.As(err, &failure):
		e.killedBy = failure.Signal
		return failure.Code
	case errors.As(err, &notStarted):
		e.console.say(err.Error())
		return notStarted.Code()
	case errors.As(err, &usage):
		e.console.say(fmt.Sprintf("%s (see %q)", withoutCredentials(usage.Error()), invoked+" -h"))
		return exitUsage
	case errors.Is(err, context.Canceled):
		e.console.say("interrupted")
		return exitInterrupted
	case errors.Is(err, derived.ErrNotFound), errors.Is(err, errDamageFound):
		if !e.console.quiet {
			e.console.say(err.Error())
		}
		return exitNo
	}
	e.console.say(err.Error())
	return exitFailure
}

func printUsage(w io.Writer) {
	fmt.Fprint(w, "Larder is a build cache that many processes and machines can share.\n\n",
		"usage: larder COMMAND [FLAGS] [ARGUMENTS]\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-13s%s\n", c.name, c.summary)
	}
	fmt.Fprint(w, "\n\"larder COMMAND -h\" describes one. Each takes -dir and -q.\n",
		"Exit status: 0 success, 1 not found or damage repaired, 2 wrong usage, 3 failure.\n")
}

func (c command) printUsage(w io.Writer, flags *flag.FlagSet) {
	label := "usage:"
	for _, form := range c.forms {
		fmt.Fprintf(w, "%6s larder %s %s\n", label, c.name, form)
		label = "or:"
	}
	fmt.Fprintf(w, "\n%s\n\n", c.detail)
	flags.SetOutput(w)
	flags.PrintDefaults()
}
