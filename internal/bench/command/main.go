// Command command measures the larder command as whole processes: beside ccache,
// git status and tar. A row whose tools are missing is left out.
package main

import (
	"flag"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/larder/larder/internal/bench/harness"
)

const module = "github.com/larder/larder"

var binary = flag.String("larder", "", "measure the command at this absolute `path` instead of building it")

// larder returns the path of the command, built as "go install" does it.
var larder = sync.OnceValue(func() string {
	if *binary != "" {
		return *binary
	}
	built = harness.Must(os.MkdirTemp("", "larder-bench-"))
	// This module's go.sum does not cover the command's dependencies.
	checkout := shell{dir: shell{}.output("go", "list", "-m", "-f", "{{.Dir}}", module)}
	checkout.run("go", "build", "-o", built, "./derived/cmd/larder")
	return filepath.Join(built, "larder")
})

var built string // the folder that larder has made, if any

func main() {
	defer func() { harness.Check(os.RemoveAll(built)) }()
	harness.Main("The command", []harness.Row{
		oneFileRow(), projectRow(), manyInputsRow(), treeRow("new", false), treeRow("over itself", true),
	})
}

// has reports whether the tools are installed, and says so if one is not.
func has(tools ...string) bool {
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			log.Printf("leaving out a row that needs %s", tool)
			return false
		}
	}
	return true
}

// A shell runs commands in one folder.
type shell struct {
	dir string
	env []string
}

// newShell makes a folder to work in, with caches and git settings of its own beside it.
func newShell(parent string) shell {
	s := shell{dir: filepath.Join(parent, "work"), env: []string{
		"LARDER_DIR=" + filepath.Join(parent, "larder"), "LARDER_REMOTE=", "CCACHE_DIR=" + filepath.Join(parent, "ccache"),
		"GIT_CONFIG_GLOBAL=" + os.DevNull, "MAKEFLAGS=",
	}}
	harness.Check(os.MkdirAll(s.dir, 0o777))
	return s
}

// remoteFlag returns a flag for a remote beside the folder of s. With one, no hit takes a shortcut.
func (s shell) remoteFlag() string {
	dir := filepath.Join(filepath.Dir(s.dir), "remote")
	harness.Check(os.MkdirAll(dir, 0o777))
	return "-remote=file://" + dir
}

func (s shell) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env, cmd.Stderr = s.dir, append(os.Environ(), s.env...), os.Stderr
	return cmd
}

func (s shell) run(args ...string) { harness.Check(s.command(args...).Run()) }

func (s shell) output(args ...string) string {
	return strings.TrimSpace(string(harness.Must(s.command(args...).Output())))
}

func (s shell) write(name, content string) {
	path := filepath.Join(s.dir, name)
	harness.Check(os.MkdirAll(filepath.Dir(path), 0o777))
	harness.Check(os.WriteFile(path, []byte(content), 0o666))
}

// milliseconds runs a command n times, and returns the time of each.
func (s shell) milliseconds(n int, args ...string) float64 {
	args = append([]string{harness.Must(exec.LookPath(args[0]))}, args[1:]...)
	return harness.PerOp(n, func() {
		for range n {
			s.run(args...)
		}
	}) / 1e6
}

// repeating returns a contender that runs a command n times a turn, after two
// runs that fill its caches.
func (s shell) repeating(name string, n int, args ...string) harness.Contender {
	s.milliseconds(2, args...)
	return harness.Contender{Name: name, Measure: func() float64 { return s.milliseconds(n, args...) }}
}
