package runner

import (
	"context"
	"fmt"
	"iter"
	"os"
	"slices"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/depfile"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// An observation is what is noted just before the command starts.
type observation struct {
	mark    time.Time      // zero if no file's time will be looked at
	depfile platform.Stamp // zero if it was missing
	outputs []oldOutput
}

type oldOutput struct {
	link    platform.Stamp // zero unless it was a symbolic link
	listing *tree.Listing  // nil if it was missing, or is in the key
}

func (r *run) observe(ctx context.Context) observation {
	before := observation{outputs: make([]oldOutput, len(r.outputs))}
	for i, o := range r.outputs {
		before.outputs[i].link = linkStamp(o.name)
		if !o.inPlace {
			before.outputs[i].listing, _ = tree.Scan(ctx, vfs.OS, o.name)
		}
	}
	if r.Depfile != "" {
		if info, err := os.Stat(r.Depfile); err == nil {
			before.depfile = platform.StampOf(info)
		}
	}
	if len(r.outputs) > 0 {
		before.mark = inputs.Mark() // which also makes each write show in a stamp
	}
	return before
}

// candidates yields the complete facts under which a result may be stored: one
// set for each list of files that the command has reported before.
func (r *run) candidates(ctx context.Context, where reach) iter.Seq[facts] {
	return func(yield func(facts) bool) {
		if r.Depfile == "" {
			yield(r.facts)
			return
		}
		for list := range r.results.lists(ctx, r.base, where) {
			// If a file is missing or unreadable, the command cannot have read it now.
			if reported, err := r.reader.Read(ctx, list); err == nil && !yield(r.facts.with(reported)) {
				return
			}
		}
	}
}

// readDepfile returns the paths that the command has just reported, and their
// files, provided that those are still what the command read.
func (r *run) readDepfile(ctx context.Context, before observation) (list []string, files []inputs.File, err error) {
	if r.Depfile == "" {
		return nil, nil, nil
	}
	// One left by an earlier build would name the wrong files.
	if info, err := os.Stat(r.Depfile); err != nil || !info.Mode().IsRegular() || platform.StampOf(info) == before.depfile {
		return nil, nil, fmt.Errorf("the command did not write the depfile %q", r.Depfile)
	}
	text, err := os.ReadFile(r.Depfile)
	if err != nil {
		return nil, nil, err
	}
	reported, err := depfile.Parse(string(text))
	if err != nil {
		return nil, nil, fmt.Errorf("the depfile %q: %w", r.Depfile, err)
	}
	portable := r.isPortable()
	for _, path := range reported {
		relative := r.reader.Checkout.Relative(path)
		switch {
		case r.madeByCommand(relative, before.mark):
		case portable:
			list = append(list, relative)
		default:
			list = append(list, path)
		}
	}
	slices.Sort(list)
	list = slices.Compact(list)
	files, err = r.reader.Read(ctx, list)
	if err != nil {
		return nil, nil, fmt.Errorf("an input in the depfile: %w", err)
	}
	if path := inputs.ChangedSince(before.mark, files); path != "" {
		return nil, nil, errChanged(path)
	}
	return list, files, nil
}

// isPortable reports whether the same command in another checkout would read that
// checkout's files. If it is told this checkout's path, it would read these.
func (r *run) isPortable() bool {
	named := r.reader.Checkout.NamedIn
	return !slices.ContainsFunc(r.Args[1:], named) &&
		!slices.ContainsFunc(r.Env, func(variable string) bool { return named(os.Getenv(variable)) })
}

// madeByCommand reports whether a reported input lies in an output and was written in
// this run, as a generated header is. One that an earlier step left there is an input like any other.
func (r *run) madeByCommand(path string, mark time.Time) bool {
	return slices.ContainsFunc(r.outputs, func(o output) bool { return o.holds(path) }) &&
		inputs.ChangedSince(mark, []inputs.File{{Path: path, Kind: inputs.Regular}}) != ""
}

// moveDepfile makes a restored depfile name this checkout, and not the one at dirs that it was written in.
func (r *run) moveDepfile(dirs []string) error {
	if len(dirs) == 0 || slices.Equal(dirs, r.reader.Checkout.Dirs()) {
		return nil
	}
	info, err := os.Stat(r.Depfile)
	if err != nil {
		return err
	}
	text, err := os.ReadFile(r.Depfile)
	if err != nil {
		return err
	}
	if err := os.WriteFile(r.Depfile, []byte(depfile.Move(string(text), dirs, r.reader.Checkout.Dirs())), 0o666); err != nil {
		return err
	}
	return os.Chtimes(r.Depfile, time.Time{}, info.ModTime())
}

// depfileDirs returns the checkout's paths if the depfile has to be moved in another.
func (r *run) depfileDirs() []string {
	if r.Depfile == "" || !r.isPortable() {
		return nil
	}
	dirs := r.reader.Checkout.Dirs()
	data, _ := os.ReadFile(r.Depfile) // packing it reports a failure
	if text := string(data); depfile.Move(text, dirs, make([]string, len(dirs))) == text {
		return nil
	}
	return dirs
}
