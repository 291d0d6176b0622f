package runner

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
)

// The inputs may cover an output. That means one of two things. In "-in . -out bin"
// the output is generated, and must stay out of the key, or no clean checkout would
// hit. In "-in . -out src" it is rewritten in place, and all of it must be in the
// key, or a hit would undo the user's edits.
//
// An output counts as generated only if it is absent, or is just as an earlier
// run of this name generated it. So a hit never replaces anything but what its key
// covers or larder has put there.

// separate takes the files that lie in outputs out of r.declared, and returns the
// files of the outputs that are rewritten in place.
func (r *run) separate(ctx context.Context) (rewritten []inputs.File, err error) {
	for i := range r.outputs {
		o := &r.outputs[i]
		if !slices.ContainsFunc(r.declared.files, func(f inputs.File) bool { return o.holds(f.Path) }) {
			continue
		}
		files, err := r.reader.Read(ctx, []string{o.name})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		named := slices.ContainsFunc(r.Inputs, func(pattern string) bool { return o.holds(r.reader.Checkout.Relative(pattern)) })
		o.inPlace = named || stateOf(files) != r.reader.Notes.Generated(r.Name, o.absolute)
		if o.inPlace {
			rewritten = append(rewritten, files...)
		}
	}
	r.declared.files = r.withoutOutputs(r.declared.files)
	return rewritten, nil
}

func (r *run) withoutOutputs(files []inputs.File) []inputs.File {
	return slices.DeleteFunc(files, func(f inputs.File) bool {
		return slices.ContainsFunc(r.outputs, func(o output) bool {
			// The command may be about to make an empty folder for an output.
			return o.holds(f.Path) || f.Kind == inputs.Folder && f.Link == "" && o.liesIn(f.Path)
		})
	})
}

// noteGenerated records the outputs that the next run may find among its inputs.
func (r *run) noteGenerated(ctx context.Context) {
	for _, o := range r.outputs {
		if o.inPlace || !slices.ContainsFunc(r.Inputs, func(pattern string) bool { return r.reader.MayCover(pattern, o.name) }) {
			continue
		}
		// Without the note the output counts as an input, which costs only a miss.
		if files, err := r.reader.Read(ctx, []string{o.name}); err == nil {
			r.reader.Notes.SetGenerated(r.Name, o.absolute, stateOf(files))
		}
	}
}

func stateOf(files []inputs.File) string { return facts(nil).addFiles(kindInput, files).key() }
