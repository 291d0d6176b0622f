package runner

import (
	"context"
	"fmt"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
)

// maxReasons keeps the explanation of a switch of branches to one screen.
const maxReasons = 20

// explainMiss compares the task with this name's last successful run.
func (t *task) explainMiss(ctx context.Context) (reasons []string) {
	last, ok := t.reader.Notes.LastRun(t.checkout.Dir(), t.Name)
	if ok {
		reasons = key.Differences(last, t.materialLike(ctx, manifestIn(last)))
	}
	switch {
	case t.misfit != "":
		reasons = []string{t.misfit}
	case !ok:
		reasons = []string{"this is the first run of that name to be cached here"}
	case len(reasons) == 0:
		reasons = []string{"nothing differs from the last run, but its result is no longer in the cache"}
	case len(reasons) > maxReasons:
		reasons = append(reasons[:maxReasons], fmt.Sprintf("and %d more", len(reasons)-maxReasons))
	}
	for _, o := range t.outputs {
		if o.inPlace() && !t.namesAsInput(o) {
			reasons = append(reasons, fmt.Sprintf("the output %q counts as an input, since -in covers it and larder did not make it: "+
				"if the command does not read it, remove it once or add -in '!%s'", o.name, o.name))
		}
	}
	return reasons
}

// materialLike is the material that resolve would give, except that a file which cannot be read is left out.
func (t *task) materialLike(ctx context.Context, m manifest) key.Material {
	var reported []inputs.File
	for _, path := range m.reported {
		if one, err := t.reader.Read(ctx, path); err == nil {
			reported = append(reported, one.Files...)
		}
	}
	kept, _ := t.readKept(ctx, m)
	updated, _ := t.reader.Read(ctx, m.updated...)
	return t.materialWith(m, reported, kept, updated.Files)
}
