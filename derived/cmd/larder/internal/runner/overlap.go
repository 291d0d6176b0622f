package runner

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
)

// The inputs may cover an output, and the command line does not say why.
//
//   - In "-in . -out bin", bin is generated. It must stay out of the key, or no clean checkout would hit.
//   - In "-in . -out src", a formatter rewrites src in place. All of src must be in the
//     key, or a hit would undo the user's edits.
//
// To mistake the first for the second costs a miss, and the reverse loses work. So an output
// counts as generated only if it is absent or empty, or is just as a run of this name left it.

// mayReadOutputs reports whether the declared inputs could cover an output.
func (t *task) mayReadOutputs() bool { return slices.ContainsFunc(t.outputs, t.mayRead) }

func (t *task) mayRead(o output) bool {
	return t.namesAsInput(o) || slices.ContainsFunc(t.Inputs, func(pattern string) bool { return t.reader.MayCover(pattern, o.name) })
}

// namesAsInput reports whether an -in is the output itself, or lies in it.
func (t *task) namesAsInput(o output) bool {
	return slices.ContainsFunc(t.Inputs, func(pattern string) bool { return o.holds(t.checkout.Relative(pattern)) })
}

func (t *task) inOutputs(path string) bool {
	return slices.ContainsFunc(t.outputs, func(o output) bool { return o.holds(path) })
}

func (t *task) rewritesInPlace(path string) bool {
	return slices.ContainsFunc(t.outputs, func(o output) bool { return o.inPlace() && o.holds(path) })
}

// classifyOutputs takes the files that lie in outputs out of t.declared, and
// gives each output that is rewritten in place its original.
func (t *task) classifyOutputs(ctx context.Context) error {
	for i := range t.outputs {
		o := &t.outputs[i]
		if !slices.ContainsFunc(t.declared.inputs.Files, func(f inputs.File) bool { return o.holds(f.Path) }) {
			continue
		}
		now, err := t.reader.Read(ctx, o.name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		// An empty folder has nothing to lose, and "mkdir -p" often precedes a command.
		isEmpty := !slices.ContainsFunc(now.Files, func(f inputs.File) bool { return f.Kind != inputs.Folder || f.Link != "" })
		if t.namesAsInput(*o) || !isEmpty && stateOf(now) != t.reader.Notes.Generated(t.Name, o.absolute) {
			o.original = now.Files
		}
	}
	t.declared.inputs.Files = t.withoutOutputs(t.declared.inputs.Files)
	return nil
}

func (t *task) withoutOutputs(files []inputs.File) []inputs.File {
	return slices.DeleteFunc(files, func(f inputs.File) bool {
		return slices.ContainsFunc(t.outputs, func(o output) bool {
			// The command may be about to make an empty folder for an output.
			return o.holds(f.Path) || f.Kind == inputs.Folder && f.Link == "" && o.liesIn(f.Path)
		})
	})
}

// checkOriginals makes sure that the outputs that are rewritten in place are still what the key says.
func (t *task) checkOriginals(ctx context.Context) error {
	for _, o := range t.outputs {
		if !o.inPlace() {
			continue
		}
		now, err := t.reader.Read(ctx, o.name)
		if err != nil {
			return err
		}
		if path := inputs.FirstChange(o.original, now.Files); path != "" {
			return fmt.Errorf("the input %q changed while larder looked for a result", path)
		}
	}
	return nil
}

// noteGenerated records the outputs that the next run may find among its inputs.
func (t *task) noteGenerated(ctx context.Context) {
	for _, o := range t.outputs {
		if o.inPlace() || !t.mayRead(o) {
			continue
		}
		// Without the note the output counts as an input, which costs only a miss.
		if now, err := t.reader.Read(ctx, o.name); err == nil {
			t.reader.Notes.SetGenerated(t.Name, o.absolute, stateOf(now))
		}
	}
}

func stateOf(s inputs.Snapshot) string { return key.Material(nil).AddFiles(key.Input, s.Files).Key() }
