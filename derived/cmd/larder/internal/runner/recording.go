package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/result"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// A recording finds out what one execution of a task has read and written.
type recording struct {
	task *task
	log  process.Log

	// These are from just before the command.
	start      time.Time   // zero if there are no outputs, since no file's time will then be looked at
	oldDepfile stamp.Stamp // zero if it was missing
	oldOutputs []oldOutput
	oldFiles   inputs.Snapshot // the outputs that were regular files, and are not in the key
	stdinRead  func() bool
	filesRead  func() []string

	flaw    error    // why the result cannot be trusted, if that is known before the files are looked at
	reread  []string // those of oldFiles that the command read
	entries []entry  // set by collect
}

type oldOutput struct {
	link    stamp.Stamp   // zero unless it was a symbolic link
	listing *tree.Listing // nil if it was missing
}

// An entry is something that the command wrote: a symbolic link, or else content.
type entry struct {
	path    string
	link    string
	content *tree.Listing
	linked  bool // the command reached the content through a link at path
}

func startRecording(ctx context.Context, t *task) *recording {
	rec := &recording{task: t, oldOutputs: make([]oldOutput, len(t.outputs)), flaw: t.checkOriginals(ctx)}
	var files []string
	for i, o := range t.outputs {
		rec.oldOutputs[i].link = linkStamp(o.name)
		listing, err := tree.Scan(ctx, vfs.OS, o.name)
		if err != nil && !stamp.IsMissing(err) {
			rec.flaw = err
		}
		rec.oldOutputs[i].listing = listing
		if err == nil && listing.Mode.IsRegular() && !o.inPlace() {
			files = append(files, o.name)
		}
	}
	oldFiles, err := t.reader.Read(ctx, files...)
	rec.oldFiles, rec.flaw = oldFiles, cmp.Or(rec.flaw, err)
	if t.Depfile != "" {
		info, _ := stamp.Stat(t.Depfile)
		rec.oldDepfile = info.Stamp
	}
	if len(t.outputs) > 0 {
		rec.start = inputs.Now() // which also makes each write show in a stamp
	}
	rec.stdinRead, rec.filesRead = t.stdin.Watch(), process.WatchFiles(files)
	return rec
}

// stop must follow the end of the command.
func (rec *recording) stop() {
	rec.reread = rec.filesRead()
	if rec.stdinRead() {
		rec.flaw = errors.New("the command may have read from a pipe or the terminal: give it a file, or </dev/null")
	}
}

// checkInputs returns a new snapshot of the declared inputs, if they are still what the key says.
func (rec *recording) checkInputs(ctx context.Context) (snapshot, error) {
	t := rec.task
	if rec.flaw != nil {
		return snapshot{}, rec.flaw
	}
	now, err := t.snapshot(ctx)
	if err != nil {
		return now, fmt.Errorf("an input changed while the command ran: %w", err)
	}
	now.inputs.Files = t.withoutOutputs(now.inputs.Files)
	if now.stdin != t.declared.stdin {
		return now, errChanged("standard input")
	}
	if path := cmp.Or(
		inputs.FirstChange(t.declared.inputs.Files, now.inputs.Files),
		inputs.FirstChange(t.declared.executable.Files, now.executable.Files),
		inputs.FirstChange(t.declared.responseFiles.Files, now.responseFiles.Files),
	); path != "" {
		return now, errChanged(path)
	}
	return now, nil
}

func errChanged(path string) error {
	return fmt.Errorf("the input %q changed while the command ran", path)
}

// collect finds the entries, and returns the key for them.
func (rec *recording) collect(ctx context.Context) (c candidate, err error) {
	t := rec.task
	var m manifest
	m.reported, err = rec.reportedPaths()
	if err != nil {
		return c, err
	}
	for i, o := range t.outputs {
		if err := rec.collectOutput(ctx, o, rec.oldOutputs[i], &m); err != nil {
			return c, err
		}
	}
	for _, e := range rec.entries {
		if e.content != nil && e.content.Mode.IsDir() && !t.rewritesInPlace(e.path) {
			t.noteMade(e.path, listFiles(e.path))
		}
	}
	m.tied, err = rec.holdsCheckoutPath(ctx)
	if err != nil {
		return c, err
	}
	c, err = t.resolveWith(ctx, m, slices.DeleteFunc(rec.oldFiles.Files, func(f inputs.File) bool { return !slices.Contains(m.updated, f.Path) }))
	if err != nil {
		return c, fmt.Errorf("an input in the depfile or among the outputs: %w", err)
	}
	// These files were read only now, so their times must show that they are what the command saw.
	for _, f := range slices.Concat(c.reported.Files, c.kept) {
		if !t.declared.inputs.Has(f.Path) && f.ChangedSince(rec.start) {
			return c, errChanged(f.Path)
		}
	}
	return c, nil
}

func (rec *recording) collectOutput(ctx context.Context, o output, old oldOutput, m *manifest) error {
	// A link that the command made is an output. One that it found is the way to an output.
	link := linkStamp(o.name)
	if link != 0 && link != old.link && !o.folder {
		return rec.add(ctx, o.name)
	}
	listing, err := tree.Scan(ctx, vfs.OS, o.name)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the command did not create the output %q", o.name)
	} else if err != nil {
		return err
	}
	written, partial := listing.WrittenSince(old.listing)
	// What is rewritten in place is in the key already, but only a whole copy can say that something has gone.
	partial = partial && (!o.inPlace() || listing.HasNamesOf(old.listing))
	if !partial && slices.Contains(rec.reread, o.name) {
		m.updated = append(m.updated, o.name)
	}
	if !partial {
		rec.entries = append(rec.entries, entry{path: o.name, content: listing, linked: link != 0})
		return nil
	}
	if !o.inPlace() {
		m.partial = append(m.partial, o.name)
	}
	for _, name := range written {
		name = o.name + "/" + name
		if !o.inPlace() {
			m.written = append(m.written, name)
		}
		if err := rec.add(ctx, name); err != nil {
			return err
		}
	}
	return nil
}

// add takes what is at path for an entry, without following a link there.
func (rec *recording) add(ctx context.Context, path string) (err error) {
	e := entry{path: path}
	if linkStamp(path) != 0 {
		e.link, err = os.Readlink(path)
	} else {
		e.content, err = tree.Scan(ctx, vfs.OS, path)
	}
	rec.entries = append(rec.entries, e)
	return err
}

// write writes the result.
func (rec *recording) write(ctx context.Context, to io.Writer) (err error) {
	w := result.NewWriter(to, result.Header{IgnoresStdin: rec.task.stdin.MayHaveData(), Dirs: rec.task.depfileDirs()})
	for _, e := range rec.entries {
		if e.content == nil {
			err = w.AddLink(e.path, e.link)
		} else {
			err = w.AddContent(ctx, e.path, e.content, e.linked)
		}
		if err != nil {
			return err
		}
	}
	log, err := rec.log.Reader()
	if err != nil {
		return err
	}
	return w.Finish(log)
}
