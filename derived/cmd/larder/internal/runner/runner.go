// Package runner is "larder run": it runs a command once for all callers, and
// afterwards restores its outputs and replays what it printed instead.
//
//	status, err := runner.Run(ctx, runner.Spec{
//		Name: "main.o", Args: []string{"cc", "-MD", "-c", "main.c"},
//		Inputs: []string{"main.c"}, Depfile: "main.d", Outputs: []string{"main.o"},
//	}, runner.Options{Cache: cache, Dir: dir, Stdout: os.Stdout, Stderr: os.Stderr, Logger: logger})
//
// All that is known before the command runs makes up its facts, and their hash is
// the base key. Without a depfile, the result is stored under that. With one, the
// base key leads to the lists of files that earlier runs have reported, and a
// result is stored under the hash of the facts and of one list's files.
package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
)

// A Spec describes a command and what it reads and writes.
type Spec struct {
	Name    string
	Args    []string // with the command's name first
	Inputs  []string // patterns
	Env     []string // names of variables
	Attrs   map[string]string
	Outputs []string
	Depfile string // or ""
}

// Options are the surroundings of a run.
type Options struct {
	Cache  *derived.Cache // nil if it cannot be opened
	Dir    string         // the cache's folder
	Remote bool           // the cache has one
	// HitOnly makes Run return [ErrNoHit] for all but a hit in the cache's own folder.
	HitOnly bool

	Stdin          *os.File // nil for none
	Stdout, Stderr io.Writer
	Logger         *slog.Logger
	// Explain, if set, gets each line of the reason for a miss.
	Explain func(line string)
	// Waiting, if set, is called when another process is running the same command.
	Waiting func() (done func())
}

// ErrNoHit is the result of [Options.HitOnly] when Run has done nothing.
var ErrNoHit = errors.New("no hit")

// A SpecError is a mistake in a Spec.
type SpecError struct{ error }

// Run gives the command's outputs, its printed text and its status, by running it
// or from the cache. Trouble with the cache is only logged. The error is a
// [SpecError], a [*process.StartError], a failure to print, or that of ctx.
func Run(ctx context.Context, spec Spec, opts Options) (process.Status, error) {
	if os.Getenv("GOGC") == "" {
		// Nearly all that a run allocates is in use until it ends.
		debug.SetGCPercent(800)
	}
	r := &run{Spec: spec, Options: opts, stdin: process.Peek(opts.Stdin)}
	defer r.finish()
	err := r.prepare(ctx)
	switch {
	case err != nil && r.HitOnly:
		return process.Status{}, ErrNoHit
	case errors.As(err, new(*process.StartError)):
		return process.Status{}, err
	case errors.Is(err, inputs.ErrPattern):
		return process.Status{}, SpecError{err}
	case errors.As(err, new(SpecError)) || ctx.Err() != nil:
		return process.Status{}, errors.Join(err, ctx.Err())
	case err != nil || r.Cache == nil:
		r.notCached(err)
		result, err := r.command(nil).Run()
		return result.Status, err
	}

	if hit, err := r.replay(ctx, here); hit || err != nil {
		return process.Status{}, err
	}
	if r.HitOnly {
		return process.Status{}, ErrNoHit
	}
	unlock, err := lock(ctx, filepath.Join(stateDir(r.Dir), "locks", r.base), r.Waiting)
	if err != nil {
		return process.Status{}, err
	}
	defer unlock()
	if hit, err := r.replay(ctx, anywhere); hit || err != nil {
		return process.Status{}, err
	}
	r.results.countMiss(ctx, r.base)
	r.explainMiss(ctx)
	return r.execute(ctx)
}

// stateDir returns the folder for the notes and locks.
func stateDir(cacheDir string) string { return filepath.Join(cacheDir, "run") }

// A run is one call of Run.
type run struct {
	Spec
	Options
	stdin process.Stdin

	// These are set by prepare.
	executable string
	reader     inputs.Reader
	outputs    []output
	results    results
	declared   snapshot
	facts      facts
	base       string // the key of facts
}

func (r *run) prepare(ctx context.Context) (err error) {
	r.executable, err = process.Find(r.Args[0])
	if err != nil {
		return err
	}
	checkout, err := inputs.Here()
	if err != nil {
		return err
	}
	written := r.Outputs
	if r.Depfile != "" {
		written = append([]string{r.Depfile}, written...)
	}
	r.outputs, err = outputsOf(written, checkout, r.Dir)
	if err != nil {
		return SpecError{err}
	}
	r.reader = inputs.Reader{Checkout: checkout, Except: []string{r.Dir}}
	if r.Cache == nil {
		return r.reader.Check(r.Inputs)
	}
	r.reader.Notes = notes.Open(stateDir(r.Dir), r.Logger)
	r.results = results{cache: r.Cache, name: r.Name, remote: r.Remote}
	r.declared, err = r.snapshot(ctx)
	if err != nil {
		return err
	}
	rewritten, err := r.separate(ctx)
	if err != nil {
		return err
	}
	r.facts = r.describe(rewritten)
	r.base = r.facts.key()
	return nil
}

func (r *run) finish() {
	if r.reader.Notes != nil {
		r.reader.Notes.Close()
	}
}

// A snapshot is the declared inputs at one moment.
type snapshot struct {
	executable, files []inputs.File
	stdin             string // the digest of a regular file there
}

func (r *run) snapshot(ctx context.Context) (s snapshot, err error) {
	s.files, err = r.reader.Match(ctx, r.Inputs)
	if err != nil {
		return s, err
	}
	s.executable, err = r.reader.Read(ctx, []string{r.executable})
	if content := r.stdin.Content(); err == nil && content != nil {
		digest, _, err := inputs.Sum(content)
		s.stdin = string(digest[:])
		return s, err
	}
	return s, err
}

func (r *run) command(log *process.Log) process.Command {
	return process.Command{Path: r.executable, Args: r.Args, Stdin: r.Stdin, Stdout: r.Stdout, Stderr: r.Stderr, Log: log}
}

// replay restores a stored result, if there is one for the inputs as they are now.
func (r *run) replay(ctx context.Context, where reach) (hit bool, err error) {
	for all := range r.candidates(ctx, where) {
		key := all.key()
		h, err := r.results.get(ctx, key, where)
		if err != nil {
			r.warnUnlessMiss(err)
			continue
		}
		var log process.Log
		defer log.Close()
		err = r.restore(ctx, h, &log)
		_ = h.Close() // which returns nil
		switch {
		case err == nil:
			r.reader.Notes.SetLastRun(r.Name, key, all)
			r.noteGenerated(ctx)
			r.explain("restored from the cache")
			return true, log.Replay(r.Stdout, r.Stderr)
		case errors.Is(err, context.Canceled):
			return false, err
		case where == anywhere && !errors.Is(err, errOtherStdin):
			// A failure of the first look happens again now, if it matters.
			r.Logger.Warn("cannot restore the result", "name", r.Name, "err", err)
		}
	}
	return false, ctx.Err()
}

func (r *run) warnUnlessMiss(err error) {
	if !errors.Is(err, derived.ErrNotFound) && !errors.Is(err, context.Canceled) {
		r.Logger.Warn("cannot read the cache", "err", err)
	}
}

// execute runs the command, and stores the result if it can be trusted.
func (r *run) execute(ctx context.Context) (process.Status, error) {
	var log process.Log
	defer log.Close()
	before, watch := r.observe(ctx), r.stdin.Watch()
	result, err := r.command(&log).Run()
	readPipe := watch()
	r.noteGenerated(ctx)
	if err != nil || result.Status != (process.Status{}) {
		return result.Status, err
	}
	switch {
	case result.Incomplete != nil:
		r.notCached(result.Incomplete)
	case readPipe:
		r.notCached(errors.New("the command may have read from a pipe: give it a file, or </dev/null"))
	default:
		r.notCached(r.store(ctx, before, &log))
	}
	return process.Status{}, nil
}

func (r *run) store(ctx context.Context, before observation, log *process.Log) error {
	now, err := r.snapshot(ctx)
	if err != nil {
		return fmt.Errorf("an input changed while the command ran: %w", err)
	}
	if now.stdin != r.declared.stdin {
		return errChanged("standard input")
	}
	for _, path := range []string{
		inputs.FirstChange(r.declared.files, r.withoutOutputs(now.files)), inputs.FirstChange(r.declared.executable, now.executable),
	} {
		if path != "" {
			return errChanged(path)
		}
	}
	list, reported, err := r.readDepfile(ctx, before)
	if err != nil {
		return err
	}
	all := r.facts.with(reported)
	key := all.key()
	if err := r.results.put(ctx, key, func(w io.Writer) error { return r.pack(ctx, w, before, log) }); err != nil {
		return err
	}
	r.reader.Notes.SetLastRun(r.Name, key, all)
	if r.Depfile == "" {
		return nil
	}
	return r.results.addList(ctx, r.base, list)
}

func errChanged(path string) error {
	return fmt.Errorf("the input %q changed while the command ran", path)
}

func (r *run) notCached(why error) {
	if why != nil {
		r.Logger.Warn("the result is not cached", "name", r.Name, "err", why)
	}
}

// HasRun reports whether Run has used the cache in dir.
func HasRun(dir string) bool {
	_, err := os.Stat(stateDir(dir))
	return err == nil
}

// Owns reports whether an object of the cache belongs to the runs of this name.
func Owns(name string, o derived.Object) bool {
	key, ok := strings.CutPrefix(o.Name, objectName(name, ""))
	return ok && len(key) >= keyLength && !strings.Contains(key, "/")
}
