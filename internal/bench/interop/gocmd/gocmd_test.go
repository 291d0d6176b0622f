// Package gocmd tries the built larder command under the go command and make,
// with builds too slow for the main module's tests.
package gocmd

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/larder/larder/internal/bench/harness"
)

// A project is a folder of sources, with larder on the PATH and a cache of its own.
type project struct {
	*testing.T
	dir, larder string
	env         []string
}

const root = "../../../.."

// bin is the folder that holds larder.
var bin string

func TestMain(m *testing.M) {
	bin = harness.Must(os.MkdirTemp("", "larder-bin-"))
	defer func() { harness.Check(os.RemoveAll(bin)) }()
	install := exec.Command("go", "-C", root, "install", "./derived/cmd/larder")
	install.Env, install.Stderr = append(os.Environ(), "GOBIN="+bin), os.Stderr
	harness.Check(install.Run())
	m.Run()
}

func newProject(t *testing.T, files map[string]string) project {
	t.Parallel()
	return setUpProject(t, files)
}

func setUpProject(t *testing.T, files map[string]string) project {
	p := project{T: t, dir: t.TempDir(), larder: filepath.Join(bin, "larder"), env: []string{
		"PATH=" + bin + string(os.PathListSeparator) + os.Getenv("PATH"), "LARDER_DIR=" + t.TempDir(), "LARDER_REMOTE=",
		"GOFLAGS=", "GOENV=off", "GOWORK=off", "GOPROXY=off", "GOTOOLCHAIN=local", "GOCACHEPROG=",
	}}
	for name, content := range files {
		p.write(name, content)
	}
	return p
}

func (p project) with(env ...string) project {
	p.env = append(p.env[:len(p.env):len(p.env)], env...)
	return p
}

func (p project) cached(flags string) project {
	return p.with("GOCACHEPROG=larder gocacheprog "+flags, "GOCACHE="+p.TempDir())
}

func (p project) write(name, content string) {
	p.Helper()
	if err := os.WriteFile(filepath.Join(p.dir, name), []byte(content), 0o666); err != nil {
		p.Fatal(err)
	}
}

func (p project) read(path string) string {
	p.Helper()
	if !filepath.IsAbs(path) {
		path = filepath.Join(p.dir, path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		p.Fatal(err)
	}
	return string(data)
}

func (p project) run(name string, args ...string) (stdout, stderr string) {
	p.Helper()
	var out, log bytes.Buffer
	cmd := exec.CommandContext(p.Context(), name, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = p.dir, append(os.Environ(), p.env...), &out, &log
	if err := cmd.Run(); err != nil {
		p.Errorf("%s %q: %v\n%s%s", name, args, err, &out, &log)
	}
	return out.String(), log.String()
}

func (p project) stats(args ...string) (s struct{ Bytes, Evictions, Hits, Saves int64 }) {
	p.Helper()
	out, _ := p.run(p.larder, append(args, "stats", "-json")...)
	if err := json.Unmarshal([]byte(out), &s); err != nil {
		p.Fatal(err)
	}
	return s
}

func TestConcurrentBuildsOfTheRuntimeUnderATinyLimit(t *testing.T) {
	p := newProject(t, map[string]string{
		"go.mod":  "module m\n\ngo 1.26\n",
		"main.go": "package main\n\nimport \"strconv\"\n\nfunc main() { println(strconv.Itoa(42)) }\n",
	})
	binaries := []string{"a", "b"}
	var builds sync.WaitGroup
	for _, name := range binaries {
		p := p.cached("-bytes 1M -grace 0")
		builds.Go(func() { p.run("go", "build", "-o", name) })
	}
	builds.Wait()
	p.run("go", "build", "-o", "want")
	for _, name := range binaries {
		if p.read(name) != p.read("want") {
			t.Errorf("binary %s differs from the one built with the built-in cache", name)
		}
	}
	if s := p.stats(); s.Bytes > 1<<20 || s.Evictions == 0 {
		t.Errorf("afterwards: %+v", s)
	}
	p.run(p.larder, "verify")
}

// Each of these uses the cache in a way of its own.
func TestRunTestVetAndListWithCgo(t *testing.T) {
	builtIn := newProject(t, map[string]string{
		"go.mod":       "module m\n\ngo 1.26\n",
		"main.go":      "package main\n\n// int six(void) { return 6; }\nimport \"C\"\nimport \"fmt\"\n\nfunc main() { fmt.Println(C.six() * 7) }\n",
		"main_test.go": "package main\n\nimport \"testing\"\n\nfunc Test(*testing.T) { main() }\n",
	}).with("CGO_ENABLED=1")
	p := builtIn.cached("")
	for step, wantCached := range []bool{false, true, false} {
		if step == 2 {
			p.run("go", "clean", "-testcache")
		}
		if out, log := p.run("go", "run", "."); out != "42\n" || log != "" {
			t.Errorf("go run printed %q and %q", out, log)
		}
		p.write("cover.out", "")
		out, _ := p.run("go", "test", "-coverprofile=cover.out", ".")
		if strings.Contains(out, "(cached)") != wantCached || !strings.Contains(p.read("cover.out"), "main.go") {
			t.Errorf("go test said %q; want cached: %t", out, wantCached)
		}
		p.run("go", "vet", ".")
	}
	p.run("go", "build", "-o", "got")
	builtIn.run("go", "build", "-o", "want")
	if p.read("got") != p.read("want") {
		t.Error("the binary differs from the one built with the built-in cache")
	}

	// This is what go/packages asks, on behalf of linters and gopls.
	out, _ := p.run("go", "list", "-test", "-export", "-compiled", "-f", `{{.Export}}{{range .CompiledGoFiles}}{{"\n"}}{{.}}{{end}}`, ".")
	p.run(p.larder, "rm", "-all")
	p.run(p.larder, "verify")
	paths := strings.Split(strings.TrimSpace(out), "\n")
	for _, path := range paths {
		if ext := filepath.Ext(path); len(paths) < 6 || p.read(path) == "" || ext != "" && ext != ".go" {
			t.Errorf("go list gave %s among %d paths", path, len(paths))
		}
	}
}

// The first release's manual gave this recipe, so Makefiles have it. The command's
// own tests run today's.
func TestAMakefileOnSaveAndRestoreKeepsWorking(t *testing.T) {
	const makefile = `LARDER = larder -dir .cache -q
KEY = -attr 'cflags=$(CFLAGS)' -attr src=$$(cat $^ | sha256sum | cut -c-64)

%.o: %.c
	$(LARDER) restore $(KEY) $@ $@ || { $(CC) $(CFLAGS) -c -o $@ $< && $(LARDER) save $(KEY) $@ $@; }
`
	p := newProject(t, map[string]string{"Makefile": makefile})
	objects := map[string]string{}
	for i, step := range []struct {
		source, cflags string
		hits           int64
	}{
		{"int x = 1;", "-O2", 0},
		{"int x = 1;", "-O2", 1},
		{"int x = 2;", "-O2", 1},
		{"int x = 1;", "-O0 -g", 1},
		{"int x = 1;", "-O2", 2},
	} {
		p.write("a.c", step.source)
		p.write("a.o", "stale")
		p.run("make", "-B", "a.o", "CFLAGS="+step.cflags)
		if s := p.stats("-dir", ".cache"); s.Hits != step.hits || s.Hits+s.Saves != int64(i+1) {
			t.Errorf("step %d: %+v", i, s)
		}
		if before, ok := objects[step.source+step.cflags]; ok && before != p.read("a.o") {
			t.Errorf("step %d restored another object", i)
		}
		objects[step.source+step.cflags] = p.read("a.o")
	}
}
