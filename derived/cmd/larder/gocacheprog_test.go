package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/proctest"
)

// A module is a small Go module, and the go command set up to build it.
type module struct {
	*testing.T
	dir string
	env []string
}

// newModule writes a chain of packages that import nothing else, so that even
// a cold build is quick. Package p3 imports the others.
func newModule(t *testing.T) module {
	t.Parallel()
	m := module{T: t, dir: t.TempDir()}
	m.env = append(proctest.Command(t, "larder").Env,
		"GOFLAGS=", "GOENV=off", "GOWORK=off", "GOPROXY=off", "GOTOOLCHAIN=local", "CGO_ENABLED=0", "GOCACHEPROG=")
	m.write("go.mod", "module m\n\ngo 1.26\n")
	m.write("p0/p.go", "package p0\n\nfunc F() int { return 0 }\n")
	for i := 1; i <= 3; i++ {
		m.write(fmt.Sprintf("p%d/p.go", i), fmt.Sprintf("package p%d\n\nimport p \"m/p%d\"\n\nfunc F() int { return p.F() + 1 }\n", i, i-1))
	}
	return m
}

func (m module) write(name, content string) { writeFile(m, filepath.Join(m.dir, name), content) }

// cachedIn returns m with s as its only cache.
func (m module) cachedIn(s shell, flags ...string) module {
	prog := `"` + strings.Join(proctest.Command(m, "larder", append([]string{"gocacheprog", "-dir", s.dir}, flags...)...).Args, `" "`) + `"`
	m.env = append(m.env[:len(m.env):len(m.env)], "GOCACHEPROG="+prog, "GOCACHE="+m.TempDir())
	return m
}

// run returns once larder has ended too, since the two share standard error.
func (m module) run(args ...string) (stdout, stderr string) {
	m.Helper()
	var out, log bytes.Buffer
	cmd := exec.CommandContext(m.Context(), "go", args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = m.dir, m.env, &out, &log
	if err := cmd.Run(); err != nil {
		m.Errorf("go %s: %v\n%s%s", strings.Join(args, " "), err, &out, &log)
	}
	return out.String(), log.String()
}

func (m module) compiles(want string) {
	m.Helper()
	if _, log := m.run("build", "-v", "./p3"); strings.Join(strings.Fields(log), " ") != want {
		m.Errorf("go build -v said %q, want %q", log, want)
	}
}

const everything = "m/p0 m/p1 m/p2 m/p3"

func TestGoBuildsOnlyWhatChanged(t *testing.T) {
	s := newShell(t)
	m := newModule(t).cachedIn(s)
	m.compiles(everything)
	m.compiles("")
	m.write("p3/more.go", "package p3\n")
	m.compiles("m/p3")

	// The go command moves a cached archive to its target unless told otherwise.
	m.run("build", "-o", "p3.a", "./p3")
	m.write("p3.a", "the user's to overwrite")
	m.compiles("")
	s.ok("verify")

	s.ok("rm", "-attr", "gocacheprog=1")
	m.compiles(everything)
}

func TestExportDataOutlivesGoListAndEviction(t *testing.T) {
	m := newModule(t)
	for _, limit := range []string{"2K", "1"} { // some are evicted; all are too large
		s := newShell(t)
		m := m.cachedIn(s, "-bytes", limit)
		out, _ := m.run("list", "-export", "-deps", "-f", "{{.Export}}", "./p3")
		s.ok("rm", "-all")
		s.ok("verify")
		m.run("build", "-gcflags=-N", "./p0")
		paths := strings.Split(strings.TrimSpace(out), "\n")
		for _, path := range paths {
			if len(paths) != 4 || !strings.HasPrefix(readFile(t, path), "!<arch>") || filepath.Ext(path) != "" {
				t.Errorf("-bytes %s: %s is not one of four archives without extension", limit, path)
			}
		}
	}
}

func TestConcurrentBuildsUnderATinyLimit(t *testing.T) {
	s, m := newShell(t), newModule(t)
	var builds sync.WaitGroup
	for i := range 4 {
		m := m.cachedIn(s, "-bytes", "2K", "-grace", "0")
		builds.Go(func() { m.run("build", fmt.Sprint("-trimpath=", i%2 == 0), "./p3") })
	}
	builds.Wait()
	if stats := s.stats(); stats["bytes"] > 2048 || stats["evictions"] == 0 {
		t.Errorf("afterwards: %v", stats)
	}
	s.ok("verify")
}

func TestGoThroughARemote(t *testing.T) {
	m, url := newModule(t), serveStore(t, func(*http.Request) bool { return true })
	m.cachedIn(newShell(t), "-remote", url).compiles(everything)
	m.cachedIn(newShell(t), "-remote", url).compiles("")

	refusing := serveStore(t, func(*http.Request) bool { return false })
	if _, log := m.cachedIn(newShell(t), "-remote", refusing).run("build", "./p3"); strings.Count(log, "larder: warning") != 1 {
		t.Errorf("with a remote that refuses: %q", log)
	}
}

// Ctrl-C reaches larder too, while "go run" or "go test" still needs it.
func TestGocacheprogOutlivesAnInterrupt(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("cannot interrupt one process")
	}
	cmd := proctest.Command(t, "larder", "gocacheprog", "-dir", t.TempDir())
	child := proctest.StartCommand(t, cmd)
	child.Line()
	check.OK(t, cmd.Process.Signal(os.Interrupt))
	_, err := fmt.Fprintln(child.Stdin, `{"ID":1,"Command":"close"}`)
	check.OK(t, err)
	if rest := child.Wait(); rest != `{"ID":1}`+"\n" {
		t.Errorf("answered %q", rest)
	}
}

func TestGocacheprogRefusesOtherInput(t *testing.T) {
	if r := newShell(t).pipe("hello\n", exitFailure, "gocacheprog"); !strings.Contains(r.err, "not the GOCACHEPROG protocol") {
		t.Errorf("said %q", r.err)
	}
}
