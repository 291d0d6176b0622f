// Package inputs finds the files that a command depends on, and sums them up.
//
//	reader := inputs.Reader{Checkout: checkout, Notes: notes, Except: []string{cacheDir}}
//	files, err := reader.Match(ctx, []string{"src/**/*.c", "include"})
//
// A file is read only if its stamp differs from the one that was noted with its digest.
package inputs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/notes"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/internal/vfs"
)

// ErrPattern means that a pattern is malformed or matches nothing.
var ErrPattern = errors.New("-in")

// A File is one input.
type File struct {
	Path   string // with slashes
	Kind   Kind
	Link   string            // the text of the symbolic link, if a folder or pattern led to one
	Digest [sha256.Size]byte // of a regular file's content

	named bool        // it was given by its own name, so it must have content
	info  fs.FileInfo // of what Path leads to, if that is known before it is read
	stamp platform.Stamp
}

// A Kind is the sort of thing that a path leads to.
type Kind byte

// Of a file's permissions only the execute bit counts, since only that survives a checkout.
const (
	Regular    Kind = 'f'
	Executable Kind = 'x'
	Folder     Kind = 'd' // empty, or behind a link; any other shows in the paths of its files
	Special    Kind = 's' // a socket, pipe or device, which is never opened
	Dangling   Kind = 'l'
)

// A Reader lists and reads inputs.
type Reader struct {
	Checkout *Checkout
	Notes    *notes.Notes // nil for a Reader that only calls Check
	// Except are paths that a folder or a pattern does not include, such as the cache.
	Except []string
}

// Match returns the files that the patterns stand for, sorted. A folder stands
// for all that is in it.
func (r Reader) Match(ctx context.Context, patterns []string) ([]File, error) {
	files, err := r.match(patterns)
	if err != nil {
		return nil, err
	}
	return files, r.readAll(ctx, files)
}

// Check returns the error that Match would, if that is [ErrPattern].
func (r Reader) Check(patterns []string) error {
	if _, err := r.match(patterns); errors.Is(err, ErrPattern) {
		return err
	}
	return nil
}

func (r Reader) match(patterns []string) ([]File, error) {
	w := walker{reader: r}
	var failure error // waits, since a mistake in a later pattern matters more
	for _, pattern := range patterns {
		if err := w.addPattern(pattern); errors.Is(err, ErrPattern) {
			return nil, err
		} else if err != nil {
			failure = err
		}
	}
	return w.sorted(), failure
}

// Read is like Match for plain paths, which it takes as they are. A missing one is [fs.ErrNotExist].
func (r Reader) Read(ctx context.Context, paths []string) ([]File, error) {
	w := walker{reader: r, files: make([]File, 0, len(paths))}
	for _, path := range paths {
		if err := w.addNamed(path); err != nil {
			return nil, err
		}
	}
	files := w.sorted()
	return files, r.readAll(ctx, files)
}

// FirstChange returns the path of a file that is not the same in two results of
// Match or Read, or "". Stamps count too: a file that was changed and changed
// back may have been read in between.
func FirstChange(before, after []File) string {
	for i := range min(len(before), len(after)) {
		a, b := before[i], after[i]
		if a.Path != b.Path || a.Kind != b.Kind || a.Link != b.Link || a.Digest != b.Digest || a.stamp != b.stamp {
			return min(a.Path, b.Path)
		}
	}
	switch {
	case len(before) > len(after):
		return before[len(after)].Path
	case len(after) > len(before):
		return after[len(before)].Path
	}
	return ""
}

// A walker collects files without reading them.
type walker struct {
	reader Reader
	files  []File
	whole  string          // the folder, if the present walk takes all that is in one
	except []string        // Reader.Except, as the present walk spells them
	walked map[string]bool // folders by their paths, and those behind links by their real ones too
}

// collect grows the list in large steps. Memory costs a short process much, but only once it is touched.
func (w *walker) collect(f File) {
	if len(w.files) == cap(w.files) {
		w.files = append(make([]File, 0, len(w.files)+min(15*len(w.files)+8, 1<<20)), w.files...)
	}
	w.files = append(w.files, f)
}

func (w *walker) sorted() []File {
	// Of two equal paths the one with a link's text is kept, in whatever order they came.
	slices.SortFunc(w.files, func(a, b File) int {
		if order := strings.Compare(a.Path, b.Path); order != 0 {
			return order
		}
		return strings.Compare(b.Link, a.Link)
	})
	return slices.CompactFunc(w.files, func(a, b File) bool { return a.Path == b.Path })
}

func (w *walker) addNamed(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !info.IsDir() {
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
	entries, err := os.ReadDir(dir)
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return target.IsTemp(e.Name()) || slices.ContainsFunc(w.except, func(path string) bool {
			return strings.HasSuffix(path, e.Name()) && path == join(dir, e.Name())
		})
	}), err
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
