// Package early serves a local hit of "larder run" before the rest of the program
// has started.
//
// A build starts larder once for each file, and most of such a process's time goes
// to initializing net/http and the AWS SDK, which a local hit has no use for. Go
// initializes a package as soon as its imports are, so this one, which imports
// neither, comes before most of them. That takes a quarter off a hit.
//
// Nothing else depends on that order. This package understands only the plainest
// command lines, stores no result and prints no message of its own. Unless it has
// a hit, package main starts from the beginning.
package early

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/runner"
)

// An Outcome is what package main has to report of the attempt.
type Outcome struct {
	Hit      bool // the command has been served
	Err      error
	Warnings []slog.Record
}

// Result is the zero Outcome unless there is something to report.
var Result Outcome

func init() {
	spec, dir, ok := Parse(os.Args[1:])
	// A remote is told of hits, and only package main can reach one.
	if !ok || os.Getenv("LARDER_REMOTE") != "" || !runner.HasRun(dir) {
		return
	}
	runtime.MemProfileRate = 0
	Result = try(spec, dir)
	if Result.Hit && Result.Err == nil && len(Result.Warnings) == 0 {
		os.Exit(0)
	}
}

func try(spec runner.Spec, dir string) Outcome {
	warnings := new(recorder)
	logger := slog.New(warnings)
	cache, err := derived.Open(dir, derived.Options{Logger: logger})
	if err != nil {
		return Outcome{}
	}
	_, err = runner.Run(context.Background(), spec, runner.Options{
		Cache: cache, Dir: dir, HitOnly: true, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Logger: logger,
	})
	if err := cache.Close(); err != nil {
		logger.Warn("cannot use the cache", "err", err)
	}
	if errors.Is(err, runner.ErrNoHit) {
		return Outcome{Warnings: warnings.records}
	}
	return Outcome{Hit: true, Err: err, Warnings: warnings.records}
}

// Parse reads a command line of "larder run" whose flags each have one dash and
// a plain value after a space. It reports false for any other.
func Parse(args []string) (spec runner.Spec, dir string, ok bool) {
	dir = os.Getenv("LARDER_DIR")
	spec.Attrs = map[string]string{}
	var operands []string
	for ; len(args) > 1 && args[0] != "--"; args = args[1:] {
		flag := args[0]
		if !strings.HasPrefix(flag, "-") {
			operands = append(operands, flag)
			continue
		}
		if flag == "-q" {
			continue
		}
		args = args[1:]
		value := args[0]
		key, attr, isPair := strings.Cut(value, "=")
		_, repeated := spec.Attrs[key]
		switch inRun := len(operands) > 0; {
		case !isPlain(value):
			return spec, "", false
		case flag == "-dir":
			dir = value
		case flag == "-in" && inRun:
			spec.Inputs = append(spec.Inputs, value)
		case flag == "-out" && inRun:
			spec.Outputs = append(spec.Outputs, value)
		case flag == "-env" && inRun:
			spec.Env = append(spec.Env, value)
		case flag == "-depfile" && inRun && spec.Depfile == "":
			spec.Depfile = value
		case flag == "-attr" && inRun && isPair && !repeated:
			spec.Attrs[key] = attr
		default:
			return spec, "", false
		}
	}
	if len(args) < 2 || len(operands) != 2 || operands[0] != "run" {
		return spec, "", false
	}
	spec.Name, spec.Args = operands[1], args[1:]
	if dir == "" {
		dir, _ = DefaultDir()
	}
	return spec, dir, isPlain(dir)
}

// isPlain reports whether package main would take a value as it stands.
func isPlain(value string) bool {
	return value != "" && value != "--" && value[0] != '~' && value == strings.TrimSpace(value)
}

// DefaultDir returns the cache's folder for when neither -dir nor LARDER_DIR gives one.
func DefaultDir() (string, error) {
	parent, err := os.UserCacheDir()
	if goCache := os.Getenv("GOCACHE"); err != nil && filepath.IsAbs(goCache) {
		parent, err = goCache, nil // a container often has that and no home
	}
	if err != nil {
		return "", err
	}
	return filepath.Join(parent, "larder-derived"), nil
}

// A recorder is a [slog.Handler] that keeps warnings for later. Larder's packages give it no attributes or groups.
type recorder struct {
	mu      sync.Mutex
	records []slog.Record
}

func (r *recorder) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (r *recorder) WithAttrs([]slog.Attr) slog.Handler               { return r }
func (r *recorder) WithGroup(string) slog.Handler                    { return r }

func (r *recorder) Handle(_ context.Context, record slog.Record) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.records = append(r.records, record.Clone())
	return nil
}
