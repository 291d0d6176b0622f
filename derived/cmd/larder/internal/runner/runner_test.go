//go:build unix

package runner_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
	"github.com/larder/larder/internal/check"
)

// inNewFolder changes to an empty folder, and returns options with an empty cache.
func inNewFolder(t *testing.T) runner.Options {
	t.Chdir(t.TempDir())
	dir := t.TempDir()
	cache := check.Must(derived.Open(dir, derived.Options{}))
	t.Cleanup(func() { check.OK(t, cache.Close()) })
	return runner.Options{Cache: cache, Dir: dir, Stdout: io.Discard, Stderr: io.Discard, Logger: slog.New(slog.DiscardHandler)}
}

func script(text string) runner.Spec { return runner.Spec{Name: "x", Args: []string{"sh", "-c", text}} }

// hits runs a command that must succeed, and reports whether it came from the cache.
func hits(t *testing.T, spec runner.Spec, opts runner.Options) (hit bool) {
	t.Helper()
	opts.Explain = func(line string) { hit = !strings.HasPrefix(line, "miss") }
	check.Equal(t, "status", check.Must(runner.Run(t.Context(), spec, opts)), process.Status{})
	return hit
}

func write(t *testing.T, path, content string) {
	check.OK(t, os.WriteFile(path, []byte(content), 0o666))
}

func TestAnEvictedManifestHidesNoOther(t *testing.T) {
	opts, spec := inNewFolder(t), script(`echo "o: list $(cat list)" >d`)
	spec.Depfile = "d"
	hitsWith := func(header string) bool {
		write(t, header, "")
		write(t, "list", header)
		return hits(t, spec, opts)
	}
	check.Equal(t, "hits", []bool{hitsWith("a"), hitsWith("b"), hitsWith("a")}, []bool{false, false, true})
	for o, err := range opts.Cache.Find(derived.Query{}) {
		check.OK(t, err)
		check.Equal(t, o.Name+" is the name's", runner.Owns("x", o), true)
		if strings.HasSuffix(o.Name, ".0") {
			check.OK(t, opts.Cache.Remove(o.ID))
		}
	}
	check.Equal(t, "hits", []bool{hitsWith("b"), hitsWith("a"), hitsWith("a")}, []bool{true, false, true})
	stats := opts.Cache.Stats()
	check.Equal(t, "hits and misses", fmt.Sprint(stats.Hits, stats.Misses), "3 3")
}

func TestAPathIsFoundAcrossTheEndOfABuffer(t *testing.T) {
	opts, spec := inNewFolder(t), script(`head -c 65530 /dev/zero >o; echo "$0" >>o`)
	spec.Outputs, spec.Args = []string{"o"}, append(spec.Args, "")
	for range 2 {
		t.Chdir(t.TempDir())
		spec.Args[3] = check.Must(os.Getwd())
		check.Equal(t, "hits", []bool{hits(t, spec, opts), hits(t, spec, opts)}, []bool{false, true})
	}
}

// A signal is closed by the first write.
type signal chan struct{}

func (s signal) Write(p []byte) (int, error) {
	close(s)
	return len(p), nil
}

func TestACallerThatHasWaitedLooksAtItsInputsAgain(t *testing.T) {
	opts, spec := inNewFolder(t), script(`test -e go || { echo; while test ! -e go; do sleep 0.01; done; exit 1; }; cp a o`)
	spec.Inputs, spec.Outputs = []string{"a"}, []string{"o"}
	write(t, "a", "old")
	first, started, ended := opts, make(signal), make(chan error)
	first.Stdout = started
	go func() {
		_, err := runner.Run(t.Context(), spec, first)
		ended <- err
	}()
	<-started

	ctx, cancel := context.WithCancel(t.Context())
	opts.Waiting = func() func() {
		cancel()
		return func() {}
	}
	_, err := runner.Run(ctx, spec, opts)
	check.Is(t, err, context.Canceled)

	opts.Waiting = func() func() {
		write(t, "a", "new")
		write(t, "go", "")
		return func() { check.OK(t, <-ended) }
	}
	check.Equal(t, "hits", []bool{hits(t, spec, opts), hits(t, spec, opts)}, []bool{false, true})
	check.Equal(t, "output", string(check.Must(os.ReadFile("o"))), "new")
}

func TestWithoutACacheMistakesAreStillFound(t *testing.T) {
	opts, spec := inNewFolder(t), script("exit 4")
	opts.Cache = nil
	check.Equal(t, "status", check.Must(runner.Run(t.Context(), spec, opts)).Code, 4)
	spec.Inputs = []string{"absent"}
	if _, err := runner.Run(t.Context(), spec, opts); !errors.As(err, new(runner.SpecError)) {
		t.Errorf("got %v", err)
	}
}
