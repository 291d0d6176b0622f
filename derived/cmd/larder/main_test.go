package main

import (
	"context"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

func TestMain(m *testing.M) {
	// No test may reach the remote of whoever runs it.
	if os.Getenv(confined) == "" { // a child keeps what its test has set
		forgetRemotes()
	}
	proctest.Main(m, map[string]proctest.Role{"larder": func([]string) error { main(); return nil }})
}

type result struct {
	status   int
	out, err string
}

func invoke(ctx context.Context, stdin string, args ...string) result {
	var out, err strings.Builder
	status := run(ctx, args, &env{in: strings.NewReader(stdin), out: &out, console: console{w: &err}})
	return result{status, out.String(), err.String()}
}

// A shell runs larder on a cache of its own.
type shell struct {
	*testing.T
	dir string
}

func newShell(t *testing.T) shell { return shell{t, filepath.Join(t.TempDir(), "cache")} }

func (s shell) pipe(stdin string, want int, args ...string) result {
	s.Helper()
	r := invoke(s.Context(), stdin, append([]string{"-dir", s.dir}, args...)...)
	if r.status != want {
		s.Fatalf("larder %q: status %d, want %d\n%s%s", args, r.status, want, r.out, r.err)
	}
	return r
}

func (s shell) exits(want int, args ...string) result {
	s.Helper()
	return s.pipe("", want, args...)
}

// ok returns the output of a command that must succeed without a word.
func (s shell) ok(args ...string) string {
	s.Helper()
	r := s.exits(exitOK, args...)
	if r.err != "" {
		s.Errorf("larder %q said %q", args, r.err)
	}
	return r.out
}

func (s shell) save(content, name string, flags ...string) objectJSON {
	s.Helper()
	var object objectJSON
	r := s.pipe(content, exitOK, append(append([]string{"save", "-json"}, flags...), "--", name, "-")...)
	check.OK(s, json.Unmarshal([]byte(r.out), &object))
	return object
}

func (s shell) stats() (stats map[string]int64) {
	s.Helper()
	check.OK(s, json.Unmarshal([]byte(s.ok("stats", "-json")), &stats))
	return stats
}

func writeFile(t testing.TB, path, content string) string {
	t.Helper()
	check.OK(t, os.MkdirAll(filepath.Dir(path), 0o777))
	check.OK(t, os.WriteFile(path, []byte(content), 0o666))
	return path
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check.OK(t, err)
	return string(data)
}

func TestHelpAndManualCoverEveryFlag(t *testing.T) {
	s := newShell(t)
	manual := readFile(t, "../../../docs/command.md")
	overview := s.ok("-h")
	if r := s.exits(exitUsage); r.err != overview || s.ok("help") != overview {
		t.Errorf("with no command: %+v", r)
	}
	for _, c := range commands {
		help := s.ok(c.name, "-h")
		if !strings.Contains(overview, c.summary) || !strings.HasPrefix(help, "usage: larder "+c.name) || s.ok("help", c.name) != help {
			t.Errorf("%s: help is\n%s", c.name, help)
		}
		e := new(env)
		flags := e.newFlagSet()
		c.define(e, flags)
		flags.VisitAll(func(f *flag.Flag) {
			if !strings.Contains(help, "  -"+f.Name) || !strings.Contains(manual, "`-"+f.Name) {
				t.Errorf("%s -%s is missing from the help or the manual", c.name, f.Name)
			}
		})
	}
	if _, err := os.Stat(s.dir); err == nil {
		t.Error("asking for help made a cache")
	}
}

func TestAWrongCommandLineGetsOneLineAndMakesNoCache(t *testing.T) {
	s, id := newShell(t), strings.Repeat("1", 32)
	for line, want := range map[string]string{
		"frob":                                   `unknown command "frob"`,
		"help frob":                              `unknown command "frob"`,
		"-frob ls":                               "not defined: -frob",
		"ls -frob":                               "not defined: -frob",
		"ls -dir=":                               "must not be empty",
		"ls a b":                                 `unexpected argument "b"`,
		"ls ":                                    "NAME must not be empty",
		"ls -remote=http://127.0.0.1":            "not defined: -remote",
		"save":                                   "missing NAME and PATH",
		"save a":                                 "missing PATH",
		"save a ":                                "PATH must not be empty",
		"save -attr k a b":                       "want KEY=VALUE",
		"save -attr k=1 -attr k=2 a b":           "k is given twice",
		"save -evict-by k a b":                   "names no -attr",
		"restore -id 12 b":                       "want an ID",
		"restore -id " + id + " a b":             `unexpected argument "b"`,
		"restore -attr k=v b -id " + id:          "exclude each other",
		"restore -latest b -id " + id:            "exclude each other",
		"run x tool":                             `missing "--"`,
		"run x --":                               `missing "--"`,
		"run -- tool":                            "missing NAME",
		"run x -- ":                              "COMMAND must not be empty",
		"run x -in a.c b.c -- tool":              "quote a pattern",
		"run x -out= -- tool":                    "must not be empty",
		"run x -env A=1 -- tool":                 "name of one variable",
		"run x -depfile a -depfile b -- tool":    "only one",
		"ls -json=maybe":                         "want yes or no",
		"rm":                                     "in one way",
		"rm ":                                    "NAME must not be empty",
		"rm -all a":                              "in one way",
		"rm a -id " + id:                         "in one way",
		"rm -all -id " + strings.Repeat("0", 32): "want an ID",
		"limits -bytes 5X":                       "want a size",
		"limits -total 0":                        "from 1 up",
		"limits -max-age 0":                      "more than zero",
		"limits -max-age 7":                      "a number and a unit",
		"limits 5G":                              "unexpected argument",
		"stats x":                                "unexpected argument",
		"verify x":                               "unexpected argument",
		"gocacheprog -grace -1s":                 "must not be negative",
		"gocacheprog -remote=ftp://a":            "must begin with",
		"gocacheprog -remote=s3:///prefix":       "want s3://bucket/prefix",
	} {
		r := s.exits(exitUsage, strings.Split(line, " ")...)
		if r.out != "" || !strings.Contains(r.err, want) || strings.Count(r.err, "\n") != 1 {
			t.Errorf("larder %s: %+v, want one line with %q", line, r, want)
		}
	}
	if _, err := os.Stat(s.dir); err == nil {
		t.Error("a wrong command line made a cache")
	}
}

func TestDirFlagOverridesVariableOverridesDefault(t *testing.T) {
	home := t.TempDir()
	t.Setenv("LARDER_DIR", "")
	for _, name := range []string{"HOME", "XDG_CACHE_HOME", "LocalAppData"} {
		t.Setenv(name, home)
	}
	parent, err := os.UserCacheDir()
	check.OK(t, err)
	savesInto := func(dir string, args ...string) {
		t.Helper()
		invoke(t.Context(), dir, append(args, "name", "-")...)
		if got := (shell{t, dir}).ok("restore", "name", "-"); got != dir {
			t.Errorf("%q did not save into %s", args, dir)
		}
	}
	a, b, c := t.TempDir(), t.TempDir(), t.TempDir()
	savesInto(filepath.Join(parent, "larder-derived"), "save")
	t.Setenv("LARDER_DIR", a)
	savesInto(a, "save")
	savesInto(b, "-dir", b, "save")
	savesInto(c, "-dir", b, "save", "-dir", c)

	file := writeFile(t, filepath.Join(a, "file"), "")
	if r := (shell{t, file}).exits(exitFailure, "ls"); !strings.Contains(r.err, file) {
		t.Errorf("the error does not name the folder: %s", r.err)
	}
}
