// Package runner is "larder run": it runs a command once for all callers, and
// afterwards restores its outputs and replays what it printed instead.
//
//	status, err := runner.Run(ctx, runner.Spec{
//		Name: "main.o", Args: []string{"cc", "-MD", "-c", "main.c"},
//		Inputs: []string{"main.c"}, Depfile: "main.d", Outputs: []string{"main.o"},
//	}, runner.Options{Cache: cache, Dir: dir, Stdout: os.Stdout, Stderr: os.Stderr, Logger: logger})
//
// All that is known before the command runs gives the base key. A run may show that its
// result depends on more, such as the files in a depfile. That goes into a manifest, which
// the base key leads to, and the result's key then covers what the manifest names too.
package runner

import (
	"context"
	"errors"
	"io"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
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
	Cache *derived.Cache // nil if it cannot be opened
	Dir   string         // the cache's folder
	// Remote and RemoteReadOnly repeat the cache's options.
	Remote, RemoteReadOnly bool
	// Call, unless it is zero, is the command line for which to leave a shortcut.
	Call shortcut.Call

	Stdin          *os.File // nil for none
	Stdout, Stderr io.Writer
	Logger         *slog.Logger
	// Explain, if set, gets each line of the reason for a miss.
	Explain func(line string)
	// Waiting, if set, is called when another process is running the same command.
	Waiting func() (done func())
}

// A SpecError is a mistake in a Spec.
type SpecError struct{ error }

// lingerTime is how long a process that the command has left behind may keep its output open.
const lingerTime = time.Second

// Run gives the command's outputs, its printed text and its status, by running it
// or from the cache. Trouble with the cache is only logged. The error is a
// [SpecError], a [*process.StartError], a failure to print, or that of ctx.
func Run(ctx context.Context, spec Spec, opts Options) (process.Status, error) {
	r := &run{opts: opts, store: newStore(opts, spec.Name)}
	if opts.Cache != nil {
		r.notes = notes.Open(stateDir(opts.Dir), opts.Logger)
		defer r.notes.Close()
	}
	for {
		status, err := r.attempt(ctx, spec)
		if interrupt, ok := errors.AsType[process.Interrupt](err); ok {
			return interrupt.Status(), nil
		}
		// After a wait the files may be different, so all begins again.
		if !errors.Is(err, errWaited) {
			return status, err
		}
	}
}

// stateDir returns the folder for the notes, locks and shortcuts.
func stateDir(cacheDir string) string { return filepath.Join(cacheDir, "run") }

// HasRun reports whether Run has used the cache in dir.
func HasRun(dir string) bool {
	_, err := os.Stat(stateDir(dir))
	return err == nil
}

// A run is one call of Run. It has the order of the steps.
type run struct {
	opts  Options
	store *store
	notes *notes.Notes // nil without a cache
}

func (r *run) attempt(ctx context.Context, spec Spec) (process.Status, error) {
	t, err := newTask(spec, r.opts, r.notes)
	if err != nil {
		return r.executeUncached(ctx, t, err)
	}
	if r.opts.Cache == nil {
		return r.executeUncached(ctx, t, t.reader.Check(t.Inputs))
	}
	// Lock order: the place, then the base key.
	if t.mayReadOutputs() {
		// Another caller's unfinished outputs would pass for inputs, and give another key.
		unlock, err := r.lock(ctx, t.placeKey())
		if err != nil {
			return process.Status{}, err
		}
		defer unlock()
	}
	if err := t.readInputs(ctx); err != nil {
		return r.executeUncached(ctx, t, err)
	}
	if hit, err := r.replay(ctx, t, here); hit || err != nil {
		return process.Status{}, err
	}
	unlock, err := r.lock(ctx, t.baseKey)
	if err != nil {
		return process.Status{}, err
	}
	defer unlock()
	if hit, err := r.replay(ctx, t, anywhere); hit || err != nil {
		return process.Status{}, err
	}
	r.store.countMiss(ctx)
	if r.opts.Explain != nil {
		for _, reason := range t.explainMiss(ctx) {
			r.opts.Explain("miss: " + reason)
		}
	}
	return r.execute(ctx, t)
}

func (r *run) lock(ctx context.Context, name string) (unlock func(), err error) {
	return lock(ctx, filepath.Join(stateDir(r.opts.Dir), "locks", name), r.opts.Waiting)
}

// candidates yields the keys under which a result for the files as they are now may be stored.
func (r *run) candidates(ctx context.Context, t *task, where reach) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		if t.mayHaveManifests() {
			for name, m := range r.store.manifests(ctx, t.baseKey, where) {
				// If a file is missing or unreadable, the command cannot find it as it did then.
				c, err := t.resolve(ctx, m)
				c.manifestName = name
				if err == nil && !yield(c) {
					return
				}
			}
		}
		if t.Depfile == "" {
			yield(candidate{material: t.material, key: t.baseKey})
		}
	}
}

// replay restores a stored result, if there is one that fits.
func (r *run) replay(ctx context.Context, t *task, where reach) (hit bool, err error) {
	for c := range r.candidates(ctx, t, where) {
		hit, err := r.replayCandidate(ctx, t, c, where)
		switch {
		case hit, errors.Is(err, context.Canceled):
			return hit, err
		case errors.Is(err, derived.ErrNotFound):
		case errors.As(err, new(misfit)):
			t.misfit = err.Error()
		case where == anywhere: // a failure of the first look has happened again, if it matters
			r.opts.Logger.Warn("cannot restore the result", "name", t.Name, "err", err)
		}
	}
	return false, ctx.Err()
}

func (r *run) replayCandidate(ctx context.Context, t *task, c candidate, where reach) (hit bool, err error) {
	h, err := r.store.result(ctx, c.key, where)
	if err != nil {
		return false, err
	}
	defer func() { _ = h.Close() }()
	var log process.Log
	defer log.Close()
	if err := restore(ctx, t, h, &log, r.opts); err != nil {
		return false, err
	}
	r.store.countHit(ctx, c.key)
	t.noteGenerated(ctx)
	r.remember(t, t.declared, c, h)
	if r.opts.Explain != nil {
		r.opts.Explain("restored from the cache")
	}
	return true, log.Replay(r.opts.Stdout, r.opts.Stderr)
}

// remember prepares for the next run, now that h has the result for c.
func (r *run) remember(t *task, declared snapshot, c candidate, h *derived.Handle) {
	r.notes.SetLastRun(t.checkout.Dir(), t.Name, c.key, c.material)
	if r.opts.Call.Cache == r.opts.Dir && r.opts.Explain == nil {
		leaveShortcut(r.opts, t, declared, c, h)
	}
}

// execute runs the command, and stores the result if it can be trusted.
func (r *run) execute(ctx context.Context, t *task) (process.Status, error) {
	rec := startRecording(ctx, t)
	defer rec.log.Close()
	outcome, err := r.command(t, &rec.log).Run()
	rec.stop()
	t.noteGenerated(ctx)
	if err != nil || outcome.Status != (process.Status{}) {
		return outcome.Status, err
	}
	if outcome.Incomplete != nil {
		r.warnUncached(t, outcome.Incomplete)
	} else {
		r.warnUncached(t, r.save(ctx, rec))
	}
	return process.Status{}, nil
}

func (r *run) save(ctx context.Context, rec *recording) error {
	t := rec.task
	declared, err := rec.checkInputs(ctx)
	if err != nil {
		return err
	}
	c, err := rec.collect(ctx)
	if err != nil {
		return err
	}
	id, err := r.store.put(ctx, c.key, func(w io.Writer) error { return rec.write(ctx, w) })
	if err == nil && (t.Depfile != "" || c.key != t.baseKey) {
		c.manifestName, err = r.store.addManifest(ctx, t.baseKey, c.manifest)
	}
	if err != nil {
		return err
	}
	if h, err := r.opts.Cache.Open(id); err == nil {
		r.remember(t, declared, c, h)
		_ = h.Close() // which returns nil
	}
	return nil
}

// executeUncached runs the command all the same after trouble, if any, unless that was the caller's mistake.
func (r *run) executeUncached(ctx context.Context, t *task, trouble error) (process.Status, error) {
	switch {
	case errors.Is(trouble, inputs.ErrPattern):
		return process.Status{}, SpecError{trouble}
	case errors.As(trouble, new(SpecError)), errors.As(trouble, new(*process.StartError)):
		return process.Status{}, trouble
	case ctx.Err() != nil:
		return process.Status{}, ctx.Err()
	}
	r.warnUncached(t, trouble)
	outcome, err := r.command(t, nil).Run()
	return outcome.Status, err
}

func (r *run) command(t *task, log *process.Log) process.Command {
	return process.Command{
		Path: t.executable, Args: t.Args, Stdin: r.opts.Stdin, Stdout: r.opts.Stdout, Stderr: r.opts.Stderr, Log: log, Linger: lingerTime,
	}
}

func (r *run) warnUncached(t *task, why error) {
	if why != nil {
		r.opts.Logger.Warn("the result is not cached", "name", t.Name, "err", why)
	}
}
