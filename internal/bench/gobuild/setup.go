package main

import (
	"cmp"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/larder/larder/internal/bench/harness"
)

const (
	larderModule  = "github.com/larder/larder"
	larderPackage = larderModule + "/derived/cmd/larder"
	peerPackage   = "github.com/bradfitz/go-tool-cache/cmd/go-cacher@v0.0.0-20260919185303-c660171c910c"
)

var (
	tools = flag.String("tools", "", "take larder and go-cacher from this `folder` instead of building them")
	keep  = flag.String("keep", "", "leave the caches in this absolute `folder`, so that the next run need not fill them")
)

// A lab is where the builds run.
type lab struct{ scratch string }

func (l *lab) keep() string { return cmp.Or(*keep, l.scratch) }

// A workload is what the go command is run with. It prints what it compiles.
type workload struct {
	dir      string // or empty for a folder with no module
	commands [][]string
	before   func() // may be nil
}

var (
	netHTTP   = workload{commands: [][]string{{"build", "-v", "net/http"}}}
	stdAndVet = workload{commands: [][]string{{"build", "-v", "std"}, {"vet", "std"}}}
)

// A prog returns the command line of a GOCACHEPROG that keeps its files in dir.
type prog func(dir string) []string

// install returns the path of a command, which it builds if need be.
func (l *lab) install(name, pkg string) (string, error) {
	if *tools != "" {
		return exec.LookPath(filepath.Join(*tools, name))
	}
	bin := filepath.Join(l.scratch, "bin") // apart from the setups' folders, which have the same names
	if path, err := exec.LookPath(filepath.Join(bin, name)); err == nil {
		return path, nil
	}
	// This module's go.sum does not cover the command's dependencies.
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", larderModule).Output()
	if err != nil {
		return "", fmt.Errorf("find the checkout: %w", err)
	}
	cmd := exec.Command("go", "-C", strings.TrimSpace(string(root)), "install", pkg)
	cmd.Env = append(os.Environ(), "GOBIN="+bin)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go install %s: %w\n%s", pkg, err, out)
	}
	return exec.LookPath(filepath.Join(bin, name))
}

func (l *lab) larder(flags ...string) prog {
	return func(dir string) []string {
		return append([]string{harness.Must(l.install("larder", larderPackage)), "gocacheprog", "-dir", dir}, flags...)
	}
}

func (l *lab) goToolCache() (prog, error) {
	path, err := l.install("go-cacher", peerPackage)
	return func(dir string) []string { return []string{path, "-cache-dir", dir} }, err
}

// lookUp returns the program that only finds paths in the folder of another setup's built-in cache.
func (l *lab) lookUp(builtIn *setup) prog {
	path := filepath.Join(l.scratch, "bin", "lookup.exe") // Windows needs the extension
	if out, err := exec.Command("go", "build", "-o", path, larderModule+"/internal/bench/gobuild/lookup").CombinedOutput(); err != nil {
		log.Panicf("go build: %v\n%s", err, out)
	}
	return func(string) []string { return []string{path, builtIn.goCache()} }
}

// A setup is one way to cache the build. Its times are in milliseconds.
type setup struct {
	lab    *lab
	name   string
	work   workload
	prog   prog   // nil for the built-in cache
	before func() // runs before each cold build, if set
}

func (s *setup) dir() string     { return filepath.Join(s.lab.keep(), s.name) }
func (s *setup) goCache() string { return filepath.Join(s.dir(), "gocache") }
func (s *setup) progDir() string { return filepath.Join(s.dir(), "prog") }

func (s *setup) cold() float64 {
	if s.before != nil {
		s.before()
	}
	s.empty()
	ms := s.build(true)
	log.Printf("a cold build took %.0f ms: %s", ms, s.name)
	return ms
}

// prime fills the cache unless it is full.
func (s *setup) prime() { s.run() }

func (s *setup) warm() float64 { return s.build(false) }

func (s *setup) fetch() float64 {
	s.empty()
	return s.build(false)
}

func (s *setup) empty() { harness.Check(os.RemoveAll(s.dir())) }

// build times the workload and the end of its GOCACHEPROG, uploads included.
func (s *setup) build(wantCompiled bool) float64 {
	ms, out := s.run()
	if wantCompiled != (len(out) > 0) {
		log.Panicf("%s: expected to compile: %t; output:\n%s", s.name, wantCompiled, out)
	}
	return ms
}

func (s *setup) run() (ms float64, output []byte) {
	line := ""
	if s.prog != nil {
		line = `"` + strings.Join(s.prog(s.progDir()), `" "`) + `"`
	}
	if s.work.before != nil {
		s.work.before()
	}
	for _, args := range s.work.commands {
		cmd := exec.Command("go", args...)
		cmd.Dir = cmp.Or(s.work.dir, s.lab.scratch)
		cmd.Env = append(os.Environ(), "GOCACHE="+s.goCache(), "GOCACHEPROG="+line, "GOFLAGS=", "GOPROXY=off",
			"LARDER_REMOTE=", "LARDER_REMOTE_TOKEN=", "LARDER_REMOTE_READ_ONLY=", "LARDER_SUMMARY=")
		var out []byte
		var err error
		ms += harness.PerOp(1, func() { out, err = cmd.CombinedOutput() }) / 1e6
		if err != nil {
			log.Panicf("%s: %v\n%s", s.name, err, out)
		}
		output = append(output, out...)
	}
	return ms, output
}
