package runner

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/depfile"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
)

// reportedPaths returns the inputs that the command has just listed in its depfile, sorted.
func (rec *recording) reportedPaths() (paths []string, err error) {
	t := rec.task
	if t.Depfile == "" {
		return nil, nil
	}
	// One left by an earlier build would name the wrong files.
	if info, err := stamp.Stat(t.Depfile); err != nil || !info.Mode.IsRegular() || info.Stamp == rec.oldDepfile {
		return nil, fmt.Errorf("the command did not write the depfile %q", t.Depfile)
	}
	text, err := os.ReadFile(t.Depfile)
	if err != nil {
		return nil, err
	}
	listed, err := depfile.Parse(string(text))
	if err != nil {
		return nil, fmt.Errorf("the depfile %q: %w", t.Depfile, err)
	}
	for _, path := range append(listed, t.precompiledHeaders(listed)...) {
		path = t.checkout.Relative(path)
		// A header that the command has generated is no input. One that an earlier step left in an output is.
		if !t.inOutputs(path) || !inputs.ChangedSince(rec.start, path) {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

// depfileDirs returns the checkout's paths if the depfile names any.
func (t *task) depfileDirs() []string {
	if t.Depfile == "" {
		return nil
	}
	dirs := t.checkout.Dirs()
	data, _ := os.ReadFile(t.Depfile) // storing it reports a failure
	if text := string(data); depfile.Move(text, dirs, make([]string, len(dirs))) == text {
		return nil
	}
	return dirs
}

// mustMoveDepfile reports whether a result's depfile, with these paths, names another checkout.
func (t *task) mustMoveDepfile(dirs []string) bool {
	return len(dirs) > 0 && !slices.Equal(dirs, t.checkout.Dirs())
}

// moveDepfile makes a restored depfile name this checkout, and not the one at dirs that it was written in.
func (t *task) moveDepfile(dirs []string, modTime time.Time) error {
	text, err := os.ReadFile(t.Depfile)
	if err != nil {
		return err
	}
	if err := os.WriteFile(t.Depfile, []byte(depfile.Move(string(text), dirs, t.checkout.Dirs())), 0o666); err != nil {
		return err
	}
	return os.Chtimes(t.Depfile, time.Time{}, modTime)
}
