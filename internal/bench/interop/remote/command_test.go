package remote

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/larder/larder/internal/check"
)

// A shell runs programs in a folder, with an environment that holds nothing of
// the user's: no real proxy, no credentials, no other endpoint.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T, env []string) shell {
	dir := t.TempDir()
	// Go's telemetry would start a process that outlives the test.
	check.OK(t, os.CopyFS(dir, fstest.MapFS{".config/go/telemetry/mode": {Data: []byte("off")}}))
	return shell{t, dir, append(env, "PATH="+os.Getenv("PATH"), "HOME="+dir, "AWS_EC2_METADATA_DISABLED=true",
		"GOPROXY=off", "GOTOOLCHAIN=local", "CGO_ENABLED=0")}
}

// run returns the output of a program that must exit with the given status.
func (s shell) run(status int, program string, args ...string) string {
	s.t.Helper()
	cmd := exec.CommandContext(s.t.Context(), program, args...)
	cmd.Dir, cmd.Env = s.dir, s.env
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || strings.Contains(string(out), password) {
		s.t.Fatalf("%s %q: %v, want status %d and no password in:\n%s", program, args, err, status, out)
	}
	return string(out)
}

func (s shell) read(name string) string {
	b, err := os.ReadFile(filepath.Join(s.dir, name))
	check.OK(s.t, err)
	return string(b)
}

func TestTheCommandSharesThroughEachServer(t *testing.T) {
	larder := filepath.Join(t.TempDir(), "larder")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", larder, "./derived/cmd/larder")
	build.Dir, build.Stderr = root, t.Output()
	check.OK(t, build.Run())

	onEachServer(t, func(t *testing.T, s server) {
		t.Run("save and restore", func(t *testing.T) { testSaveAndRestore(t, s, larder) })
		t.Run("remote check", func(t *testing.T) {
			url, env := s.command(writer, password)
			newShell(t, env).run(0, larder, "remote", "check", "-remote", url)
			url, env = s.command(writer, password+"x")
			if out := newShell(t, env).run(3, larder, "remote", "check", "-remote", url); !strings.Contains(out, "check the credentials") {
				t.Errorf("with a wrong password: %s", out)
			}
		})
		t.Run("gocacheprog", func(t *testing.T) { testGoBuild(t, s, larder) })
	})
}

func testSaveAndRestore(t *testing.T, s server, larder string) {
	url, env := s.command(writer, password)
	sh := newShell(t, env)
	check.OK(t, os.CopyFS(sh.dir, fstest.MapFS{"tree/sub/file": {Data: []byte("content")}}))
	sh.run(0, larder, "save", "-dir", "a", "-remote", url, "-attr", "os=linux", "shared", "tree")
	sh.run(0, larder, "restore", "-dir", "b", "-remote", url, "-remote-read-only", "-attr", "os=linux", "shared", "copy")
	if got := sh.read("copy/sub/file"); got != "content" {
		t.Errorf("restored %q", got)
	}
	sh.run(0, larder, "save", "-dir", "b", "-remote", url, "-remote-read-only", "private", "tree")
	sh.run(1, larder, "restore", "-dir", "a", "-remote", url, "private", "other")

	url, env = s.command(writer, password+"x")
	sh = newShell(t, env)
	if out := sh.run(0, larder, "save", "-dir", "c", "-remote", url, "n", "-"); strings.Count(out, "answered 40") != 1 {
		t.Errorf("with a wrong password, want one warning; got %q", out)
	}
}

func testGoBuild(t *testing.T, s server, larder string) {
	url, env := s.command(writer, password)
	sh := newShell(t, env)
	check.OK(t, os.CopyFS(sh.dir, fstest.MapFS{
		"go.mod":  {Data: []byte("module hello\n\ngo 1.26\n")},
		"main.go": {Data: []byte("package main\n\nfunc main() { println(\"hello\") }\n")},
	}))
	compiles := func(machine string) int {
		sh := sh
		sh.env = append(sh.env, "GOCACHEPROG="+larder+" gocacheprog -remote "+url+" -dir "+filepath.Join(sh.dir, machine))
		return strings.Count(sh.run(0, "go", "build", "-x", "-o", machine+".exe"), "/compile -o ")
	}
	if first, second := compiles("a"), compiles("b"); first == 0 || second != 0 {
		t.Errorf("the first machine compiled %d packages and the second %d", first, second)
	}
	if sh.read("a.exe") != sh.read("b.exe") {
		t.Error("the two machines built different programs")
	}
}
