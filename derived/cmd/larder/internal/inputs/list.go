// Package inputs finds the files that a command depends on, and sums them up.
//
//	reader := inputs.Reader{Checkout: checkout, Notes: notes, Except: []string{cacheDir}}
//	snapshot, err := reader.Match(ctx, []string{"src/**/*.c", "include", "!include/generated"})
//
// A file is read only if its stamp differs from the one that was noted with its digest.
package inputs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/vfs"
)

// ErrPattern means that a pattern is malformed or matches nothing.
var ErrPattern = errors.New("-in")

// A Reader lists and reads inputs.
type Reader struct {
	Checkout *Checkout
	Notes    *notes.Notes // nil for a Reader that only calls Check
	// Except are paths that a folder or a pattern does not include, such as the cache.
	Except []string
}

// Match returns the files that the patterns stand for. A folder stands for all that is in it
// but .git, which differs between checkouts of one commit and so counts only if the pattern
// names it. A pattern that begins with "!" takes its matches out of the others' folders and wildcards.
func (r Reader) Match(ctx context.Context, patterns []string) (Snapshot, error) {
	s, err := r.match(patterns)
	if err != nil {
		return Snapshot{}, err
	}
	return s, r.readAll(ctx, s.Files)
}

// Check returns the error that Match would, if that is [ErrPattern].
func (r Reader) Check(patterns []string) error {
	if _, err := r.match(patterns); errors.Is(err, ErrPattern) {
		return err
	}
	return nil
}

func (r Reader) match(patterns []string) (Snapshot, error) {
	w := walker{reader: r}
	for _, pattern := range patterns {
		if err := w.addExclusion(pattern); err != nil {
			return Snapshot{}, err
		}
	}
	var failure error // waits, since a mistake in a later pattern matters more
	for _, pattern := range patterns {
		if err := w.addPattern(pattern); errors.Is(err, ErrPattern) {
			return Snapshot{}, err
		} else if err != nil {
			failure = err
		}
	}
	return w.finish(), failure
}

// Read is like Match for plain paths, and takes all that is in a folder. A missing path is [fs.ErrNotExist].
func (r Reader) Read(ctx context.Context, paths ...string) (Snapshot, error) {
	w := walker{reader: r, found: Snapshot{Files: make([]File, 0, len(paths))}}
	for _, path := range paths {
		if err := w.addNamed(path); err != nil {
			return Snapshot{}, err
		}
	}
	s := w.finish()
	return s, r.readAll(ctx, s.Files)
}

// A walker collects files without reading them.
type walker struct {
	reader     Reader
	exclusions []string // patterns
	found      Snapshot

	// These describe the present walk.
	skipsGit bool
	whole    string          // the folder, if the walk takes all that is in one
	except   []string        // Reader.Except, as the walk spells them
	walked   map[string]bool // folders by their paths, and those behind links by their real ones too
}

// collect grows the list sixteenfold. Room that stays unused costs nothing,
// while each copy touches new pages, which is slow in a brief process.
func (w *walker) collect(f File) {
	files := w.found.Files
	if len(files) == cap(files) {
		files = append(make([]File, 0, len(files)+min(15*len(files)+8, 1<<20)), files...)
	}
	w.found.Files = append(files, f)
}

// consult notes that the walk is about to depend on what is at path.
func (w *walker) consult(path string) {
	info, err := stamp.Stat(path)
	w.found.consulted = append(w.found.consulted, stamp.Check{Path: path, Stamp: info.Stamp})
	if !stamp.IsMissing(err) && (err != nil || !info.Settled()) {
		w.found.unsure = true
	}
}

func (w *walker) finish() Snapshot {
	// Of two equal paths the one with a link's text is kept, in whatever order they came.
	slices.SortFunc(w.found.Files, func(a, b File) int {
		if order := strings.Compare(a.Path, b.Path); order != 0 {
			return order
		}
		return strings.Compare(b.Link, a.Link)
	})
	w.found.Files = slices.CompactFunc(w.found.Files, func(a, b File) bool { return a.Path == b.Path })
	return w.found
}

func (w *walker) addNamed(path string) error {
	info, err := stamp.Stat(path)
	if err != nil {
		return err
	}
	if !info.Mode.IsDir() {
		w.collect(File{Path: path, named: true, info: info})
		return nil
	}
	w.begin(path)
	w.whole = path
	return w.addFolder(path)
}

// begin starts a walk at the folder base. Only what lies strictly beneath it is left out.
func (w *walker) begin(base string) {
	w.whole, w.except, w.walked = "", nil, make(map[string]bool)
	absolute := w.reader.Checkout.Absolute
	for _, path := range w.reader.Except {
		rest, err := filepath.Rel(absolute(base), absolute(w.reader.Checkout.Relative(path)))
		if err == nil && rest != "." && filepath.IsLocal(rest) {
			w.except = append(w.except, join(base, filepath.ToSlash(rest)))
		}
	}
}

// entries returns what counts of a folder, sorted.
func (w *walker) entries(dir string) ([]fs.DirEntry, error) {
	w.consult(dir)
	entries, err := os.ReadDir(dir)
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return w.leavesOut(dir, e.Name()) }), err
}

func (w *walker) leavesOut(dir, name string) bool {
	isExcepted := func(path string) bool { return strings.HasSuffix(path, name) && path == join(dir, name) }
	return tempname.Is(name) || w.skipsGit && name == ".git" || slices.ContainsFunc(w.except, isExcepted) ||
		len(w.exclusions) > 0 && w.isExcluded(join(dir, name))
}

func (w *walker) addFolder(dir string) error {
	if w.walked[dir] {
		return nil
	}
	w.walked[dir] = true
	entries, err := w.entries(dir)
	if err != nil {
		return err
	}
	// A folder that is there only for what is left out does not count.
	holdsExcepted := func(path string) bool { return strings.HasPrefix(path, join(dir, "")) }
	if len(entries) == 0 && !slices.ContainsFunc(w.except, holdsExcepted) {
		w.collect(File{Path: dir})
	}
	for _, e := range entries {
		if err := w.add(join(dir, e.Name()), e.Type()); err != nil {
			return err
		}
	}
	return nil
}

// add takes something that a folder or a pattern has led to.
func (w *walker) add(path string, typ fs.FileMode) error {
	switch {
	case typ.IsDir():
		return w.addFolder(path)
	case typ&(fs.ModeSymlink|fs.ModeIrregular) != 0: // Windows calls a junction irregular
		return w.addLink(path)
	}
	w.collect(File{Path: path})
	return nil
}

// addLink follows a link, as the command would. A folder that several links
// lead to is walked once, and one that the walk covers anyway not at all.
func (w *walker) addLink(path string) error {
	w.found.unsure = true
	text, err := os.Readlink(path)
	if err != nil {
		w.collect(File{Path: path})
		return nil
	}
	w.collect(File{Path: path, Link: w.reader.Checkout.Relative(text)})
	if info, err := os.Stat(path); err != nil || !info.IsDir() || target.Contains(vfs.OS, w.whole, path) {
		return nil
	}
	resolved, err := filepath.EvalSymlinks(w.reader.Checkout.Absolute(path))
	if err != nil {
		return fmt.Errorf("following %q: %w", path, err)
	}
	resolved = "\x00" + resolved // unlike any path of the walk
	if w.walked[resolved] {
		return nil
	}
	w.walked[resolved] = true
	return w.addFolder(path)
}

func join(dir, name string) string {
	if dir == "." {
		return name
	}
	return strings.TrimSuffix(dir, "/") + "/" + name
}
