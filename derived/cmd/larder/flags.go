package main

import (
	"errors"
	"flag"
	"fmt"
	"strings"

	"github.com/larder/larder/derived"
)

// errEmpty refuses an empty argument, which is nearly always a variable that was
// not set, and must not come to mean "the default" or "everything".
var errEmpty = errors.New("must not be empty")

// parseInterleaved parses flags that stand anywhere before "--", and returns
// the other arguments, with that "--" among them if keepDashes is set.
func parseInterleaved(flags *flag.FlagSet, args []string, keepDashes bool) (operands []string, err error) {
	for len(args) > 0 {
		if err := flags.Parse(args); err != nil {
			return nil, err
		}
		rest := flags.Args()
		parsed := len(args) - len(rest)
		dashes := parsed > 0 && args[parsed-1] == "--"
		if dashes && keepDashes {
			operands = append(operands, "--")
		}
		if dashes || len(rest) == 0 {
			return append(operands, rest...), nil
		}
		operands, args = append(operands, rest[0]), rest[1:]
	}
	return operands, nil
}

// expect checks that args are the named operands.
func expect(args []string, names ...string) error {
	if len(args) > len(names) {
		return usageError(fmt.Sprintf("unexpected argument %q", args[len(names)]))
	}
	for i, name := range names {
		if i == len(args) {
			return usageError("missing " + strings.Join(names[i:], " and "))
		}
		if args[i] == "" {
			return usageError(fmt.Sprintf("%s %v", name, errEmpty))
		}
	}
	return nil
}

func attrFlag(flags *flag.FlagSet, usage string) derived.Attrs {
	attrs := derived.Attrs{}
	flags.Func("attr", usage+"; may be repeated", func(s string) error {
		key, value, ok := strings.Cut(s, "=")
		if !ok {
			return errors.New("want KEY=VALUE")
		}
		if _, twice := attrs[key]; twice {
			return fmt.Errorf("%s is given twice", word(key))
		}
		attrs[key] = value
		return nil
	})
	return attrs
}

// parsedFlag declares a flag that parse reads into *p.
func parsedFlag[T any](flags *flag.FlagSet, p *T, name, usage string, parse func(string) (T, error)) {
	flags.Func(name, usage, func(s string) (err error) {
		*p, err = parse(s)
		return err
	})
}

// listFlag declares a flag that may be repeated.
func listFlag(flags *flag.FlagSet, list *[]string, name, usage string, parse func(string) (string, error)) {
	flags.Func(name, usage+"; may be repeated", func(s string) error {
		item, err := parse(s)
		*list = append(*list, item)
		return err
	})
}

// boolFlag declares a switch that also takes "=no" and "=off". It leaves *p as it is by default.
func boolFlag(flags *flag.FlagSet, p *bool, name, usage string) {
	flags.BoolFunc(name, usage, func(s string) (err error) {
		*p, err = parseBool(s)
		return err
	})
}

func newBoolFlag(flags *flag.FlagSet, name, usage string) *bool {
	p := new(bool)
	boolFlag(flags, p, name, usage)
	return p
}

func bytesFlag(flags *flag.FlagSet, p *int64) {
	parsedFlag(flags, p, "bytes", "limit the cache to this `size`, such as 5G or 512MiB, from now on", parseSize)
}

func parseID(s string) (derived.ID, error) {
	id, err := derived.ParseID(strings.TrimSpace(s))
	if err != nil || id == (derived.ID{}) {
		return id, errors.New(`want an ID as "larder ls" shows it`)
	}
	return id, nil
}
