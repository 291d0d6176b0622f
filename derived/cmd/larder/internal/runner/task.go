package runner

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/key"
	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/shortcut"
)

// A task is a command with all that is known of it before it runs.
type task struct {
	Spec
	executable string
	stdin      process.Stdin
	checkout   *inputs.Checkout
	reader     inputs.Reader
	outputs    []output // the depfile too

	// These are set by readInputs.
	declared      snapshot
	material      key.Material
	baseKey       string
	namesCheckout bool // an argument or a variable has an absolute path into it

	misfit string // why a result that was found could not be used
}

// newTask reads no file yet. Even with an error the task can be run, unless that is a [*process.StartError].
func newTask(spec Spec, opts Options, notes *notes.Notes) (t *task, err error) {
	t = &task{Spec: spec, stdin: process.Peek(opts.Stdin)}
	t.executable, err = process.Find(t.Args[0])
	if err != nil {
		return t, err
	}
	t.checkout, err = inputs.Here()
	if err != nil {
		return t, err
	}
	t.reader = inputs.Reader{Checkout: t.checkout, Notes: notes, Except: []string{opts.Dir}}
	written := t.Outputs
	if t.Depfile != "" {
		written = append([]string{t.Depfile}, written...)
	}
	t.outputs, err = outputsOf(written, t.checkout, opts.Dir)
	if err != nil {
		return t, SpecError{err}
	}
	return t, nil
}

// readInputs finds the base key.
func (t *task) readInputs(ctx context.Context) (err error) {
	t.declared, err = t.snapshot(ctx)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(t.Args, namesDescriptor); i >= 0 {
		return fmt.Errorf("the argument %q names an open descriptor, whose content cannot be read twice", t.Args[i])
	}
	if err := t.classifyOutputs(ctx); err != nil {
		return err
	}
	t.material = t.baseMaterial()
	t.baseKey = t.material.Key()
	return nil
}

// namesDescriptor recognizes what a shell puts in the place of "<(command)".
func namesDescriptor(arg string) bool {
	for _, dir := range []string{"/dev/fd/", "/proc/self/fd/"} {
		if _, number, ok := strings.Cut(arg, dir); ok && number != "0" && number != "1" && number != "2" {
			return true
		}
	}
	return false
}

// A snapshot is the declared inputs at one moment.
type snapshot struct {
	inputs, executable, responseFiles inputs.Snapshot
	stdin                             string // the digest of a regular file there
}

func (t *task) snapshot(ctx context.Context) (s snapshot, err error) {
	s.inputs, err = t.reader.Match(ctx, t.Inputs)
	if err != nil {
		return s, err
	}
	responseFiles, _ := t.responseFiles()
	s.responseFiles, err = t.reader.Read(ctx, responseFiles...)
	if err != nil {
		return s, err
	}
	s.executable, err = t.reader.Read(ctx, t.executable)
	if content := t.stdin.Content(); err == nil && content != nil {
		digest, _, err := inputs.Sum(content)
		s.stdin = string(digest[:])
		return s, err
	}
	return s, err
}

// variables returns the names of those that count, sorted.
func (t *task) variables() []string {
	names := slices.Clone(t.Env)
	if t.Depfile != "" {
		names = append(names, searchVariables...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (t *task) baseMaterial() key.Material {
	portable := func(text string) string {
		text = t.checkout.Portable(text)
		t.namesCheckout = t.namesCheckout || strings.Contains(text, inputs.WorkingDir)
		return text
	}
	// A script has the same content on every system, but not the same results.
	m := make(key.Material, 0, 1024).Add(key.System, shortcut.Version, runtime.GOOS+"/"+runtime.GOARCH)
	for _, arg := range t.Args {
		m = m.Add(key.Argument, "", portable(arg))
	}
	m = m.Add(key.Executable, t.checkout.Relative(t.Args[0]), string(t.declared.executable.Files[0].Digest[:]))
	for _, name := range t.variables() {
		if value, isSet := os.LookupEnv(name); isSet {
			digest := sha256.Sum256([]byte(portable(value)))
			m = m.Add(key.Variable, name, string(digest[:]))
		} else {
			m = m.Add(key.Variable, name, "")
		}
	}
	for _, name := range slices.Sorted(maps.Keys(t.Attrs)) {
		m = m.Add(key.Attribute, name, t.Attrs[name])
	}
	for _, o := range t.outputs {
		m = m.Add(key.Output, o.name, "").AddFiles(key.Input, o.original)
	}
	if t.Depfile != "" {
		m = m.Add(key.Depfile, t.checkout.Relative(t.Depfile), "")
	}
	if t.declared.stdin != "" {
		m = m.Add(key.Stdin, "", t.declared.stdin)
	}
	for _, dir := range t.linkedSystemDirs() {
		m = m.Add(key.SystemDir, dir, "")
	}
	return m.AddFiles(key.Input, t.declared.responseFiles.Files).AddFiles(key.Input, t.declared.inputs.Files)
}

// placeKey stands for this command in this working directory, whatever its inputs hold.
func (t *task) placeKey() string {
	return key.Material(nil).Add(key.Checkout, t.checkout.Dir(), t.Name).Add(key.Argument, "", strings.Join(t.Args, "\x00")).Key()
}
