package main

import (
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
	larderPackage = "github.com/larder/larder/derived/cmd/larder"
	peerPackage   = "github.com/bradfitz/go-tool-cache/cmd/go-cacher@v0.0.0-20260919185303-c660171c910c"
)

var tools = flag.String("tools", "", "take larder and go-cacher from this `folder` instead of building them")

// A lab is the scratch folder.
type lab struct{ dir string }

// A prog returns the command line of a GOCACHEPROG that keeps its files in dir.
type prog func(dir string) []string

// install returns the path of a command, which it builds if need be.
func (l *lab) install(name, pkg string) (string, error) {
	if *tools != "" {
		return exec.LookPath(filepath.Join(*tools, name))
	}
	if path, err := exec.LookPath(filepath.Join(l.dir, name)); err == nil {
		return path, nil
	}
	cmd := exec.Command("go", "install", pkg)
	cmd.Env = append(os.Environ(), "GOBIN="+l.dir)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go install %s: %w\n%s", pkg, err, out)
	}
	return exec.LookPath(filepath.Join(l.dir, name))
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

// A setup is one way to cache the build. Its times are in milliseconds.
type setup struct {
	lab    *lab
	name   string
	prog   prog   // nil for the built-in cache
	before func() // runs before each cold build, if set

	dir      string
	lastCold float64
}

func (s *setup) goCache() string { return filepath.Join(s.dir, "gocache") }

func (s *setup) cold() float64 {
	if s.before != nil {
		s.before()
	}
	s.empty()
	log.Printf("a cold build: %s", s.name)
	s.lastCold = s.build(true)
	return s.lastCold
}

// prime fills the cache unless it is full, and returns how long that took.
func (s *setup) prime() float64 {
	if s.lastCold == 0 {
		s.cold()
	}
	return s.lastCold
}

func (s *setup) warm() float64 { return s.build(false) }

func (s *setup) fetch() float64 {
	s.empty()
	return s.build(false)
}

func (s *setup) empty() {
	harness.Check(os.RemoveAll(s.dir))
	s.dir = harness.Must(os.MkdirTemp(s.lab.dir, "setup-"))
}

// build times the go command and the end of its GOCACHEPROG, uploads included.
func (s *setup) build(wantCompiled bool) float64 {
	line := ""
	if s.prog != nil {
		line = `"` + strings.Join(s.prog(filepath.Join(s.dir, "prog")), `" "`) + `"`
	}
	cmd := exec.Command("go", "build", "-v", "net/http") // -v names what it compiles
	cmd.Dir = s.lab.dir
	cmd.Env = append(os.Environ(), "GOCACHE="+s.goCache(), "GOCACHEPROG="+line, "LARDER_REMOTE=", "LARDER_REMOTE_TOKEN=")
	var out []byte
	var err error
	elapsed := harness.PerOp(1, func() { out, err = cmd.CombinedOutput() })
	if err != nil || wantCompiled != (len(out) > 0) {
		log.Panicf("%s: error %v; expected to compile: %t; output:\n%s", s.name, err, wantCompiled, out)
	}
	return elapsed / 1e6
}
