//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

// A project is a checkout in which scripts find larder on their PATH, as a real process.
type project struct {
	*testing.T
	dir   string
	cache string
	bin   string // first on the PATH
	runs  string // a file, $RUNS, to which a command adds a line to show that it ran
	env   []string
}

func newProject(t *testing.T, files map[string]string) project {
	t.Parallel()
	home := t.TempDir()
	p := project{T: t, cache: filepath.Join(home, "cache"), bin: filepath.Join(home, "bin"), runs: writeFile(t, filepath.Join(home, "runs"), "")}
	// A tool shows that it ran, and then does what its argument says.
	p.install("tool", `eval "$1"`)
	check.OK(t, os.Symlink(check.Must(os.Executable()), filepath.Join(p.bin, "larder")))
	return p.checkout(files)
}

// checkout returns another folder with the same cache.
func (p project) checkout(files map[string]string) project {
	p.dir = p.TempDir()
	for name, content := range files {
		p.write(name, content)
	}
	return p
}

// install puts a script on the PATH. A shell writes it, or a child that another
// test is forking could still hold it open when it is run.
func (p project) install(name, script string) {
	const write = `mkdir -p "$1" && printf '#!/bin/sh\necho >>"$RUNS"\n%s\n' "$3" >"$1/$2" && chmod +x "$1/$2"`
	check.OK(p, exec.Command("sh", "-c", write, "sh", p.bin, name, script).Run())
}

func (p project) write(name, content string) { writeFile(p, filepath.Join(p.dir, name), content) }

func (p project) read(name string) string { return readFile(p, filepath.Join(p.dir, name)) }

func (p project) need(tools ...string) {
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			p.Skipf("needs %s", tool)
		}
	}
}

func (p project) command(script string) *exec.Cmd {
	cmd := exec.CommandContext(p.Context(), "sh", "-c", script)
	cmd.Dir = p.dir
	cmd.Env = append(proctest.Command(p, "larder").Env,
		"PATH="+p.bin+":"+os.Getenv("PATH"), "LARDER_DIR="+p.cache, "RUNS="+p.runs, "PWD="+p.dir, "MAKEFLAGS=")
	cmd.Env = append(cmd.Env, p.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from any terminal
	return cmd
}

func (p project) countRuns() int { return len(readFile(p, p.runs)) }

// try runs a script, and also returns how many commands really ran.
func (p project) try(script string) (r result, ran int) {
	p.Helper()
	var out, errs strings.Builder
	cmd, before := p.command(script), p.countRuns()
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		p.Fatal(err)
	}
	return result{cmd.ProcessState.ExitCode(), out.String(), errs.String()}, p.countRuns() - before
}

// sh runs a script that must succeed, and in which so many commands must really run.
func (p project) sh(wantRan int, script string) result {
	p.Helper()
	r, ran := p.try(script)
	if r.status != 0 || ran != wantRan {
		p.Fatalf("%s\nstatus %d, %d commands ran, want %d\n%s%s", script, r.status, ran, wantRan, r.out, r.err)
	}
	return r
}

func (p project) hit(script string) result {
	p.Helper()
	return p.sh(0, script)
}

// miss also checks that the result was cached.
func (p project) miss(script string) result {
	p.Helper()
	r := p.sh(1, script)
	p.hit(script)
	return r
}

// uncached checks that the command runs each time, and that a warning says why.
func (p project) uncached(script, why string) {
	p.Helper()
	for range 2 {
		p.wantText(p.sh(1, script).err, why)
	}
}

func (p project) wantText(got string, want ...string) {
	p.Helper()
	for _, text := range want {
		if !strings.Contains(got, text) {
			p.Fatalf("want %q in:\n%s", text, got)
		}
	}
}

func numbered(format string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}
