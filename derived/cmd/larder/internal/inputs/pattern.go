package inputs

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
)

const wildcards = `*?[{\`

// maxLinkedFolders bounds a pattern's walk, since links can make the number of paths explode.
const maxLinkedFolders = 10_000

// addExclusion takes note of a pattern if it begins with "!".
func (w *walker) addExclusion(typed string) error {
	pattern, ok := strings.CutPrefix(typed, "!")
	if !ok {
		return nil
	}
	pattern, err := normalize(typed, w.reader.Checkout.Relative(pattern))
	w.exclusions = append(w.exclusions, pattern, pattern+"/**")
	return err
}

func (w *walker) isExcluded(path string) bool {
	return slices.ContainsFunc(w.exclusions, func(pattern string) bool { return doublestar.MatchUnvalidated(pattern, path) })
}

// addPattern adds the file of that very name, such as "[id].tsx", and whatever
// else it matches.
func (w *walker) addPattern(typed string) error {
	if strings.HasPrefix(typed, "!") {
		return nil
	}
	// The checkout's own path is taken off first, since it may hold wildcards.
	name := w.reader.Checkout.Relative(typed)
	hasWildcards := strings.ContainsAny(name, wildcards)
	w.skipsGit = !namesGit(name)
	if hasWildcards {
		w.consult(name)
	}
	err := w.addNamed(name)
	found := err == nil
	// Some systems refuse a wildcard in a name with an error of their own.
	if err != nil && !hasWildcards && !stamp.IsMissing(err) {
		return err
	}
	if hasWildcards {
		pattern, err := normalize(typed, name)
		if err != nil && found {
			return nil
		} else if err != nil {
			return err
		}
		matched, err := w.addMatches(pattern, strings.HasSuffix(filepath.ToSlash(typed), "/"))
		if err != nil {
			return err
		}
		found = found || matched
	}
	if !found {
		return fmt.Errorf("%w %q matches nothing", ErrPattern, typed)
	}
	return nil
}

func namesGit(pattern string) bool {
	names := strings.FieldsFunc(pattern, func(c rune) bool { return strings.ContainsRune("/{,}", c) })
	return slices.Contains(names, ".git") || slices.Contains(names, ".git*")
}

// normalize checks a pattern, and turns "**.c" into "**/*.c". Doublestar would silently take
// any "**" that is not a whole part of the path for "*", and so leave out inputs.
func normalize(typed, pattern string) (string, error) {
	if !doublestar.ValidatePattern(pattern) {
		return "", fmt.Errorf("%w %q has a bracket, brace or backslash that is not closed", ErrPattern, typed)
	}
	pieces := strings.Split(pattern, "**")
	for i := 1; i < len(pieces); i++ {
		before, after := pieces[i-1], pieces[i]
		if before != "" && !strings.ContainsAny(before[len(before)-1:], "/{,") {
			return "", fmt.Errorf(`%w %q has "**" in the middle of a name: write "a*/**/*.c" for "a**.c"`, ErrPattern, typed)
		}
		if after != "" && !strings.ContainsAny(after[:1], "/},") {
			pieces[i] = "/*" + after
		}
	}
	return strings.Join(pieces, "**"), nil
}

// MayCover reports whether path lies in the folder where a pattern starts, and so might be matched.
func (r Reader) MayCover(pattern, path string) bool {
	if strings.HasPrefix(pattern, "!") {
		return false
	}
	base := r.Checkout.Relative(pattern)
	if strings.ContainsAny(base, wildcards) {
		base, _ = doublestar.SplitPattern(base)
	}
	rest, err := filepath.Rel(r.Checkout.Absolute(base), r.Checkout.Absolute(path))
	return err == nil && filepath.IsLocal(rest)
}

func (w *walker) addMatches(pattern string, foldersOnly bool) (matched bool, err error) {
	base, rest := doublestar.SplitPattern(pattern)
	if foldersOnly {
		rest += "/"
	}
	w.begin(base)
	fsys := &patternFS{walker: w, base: base, listed: make(map[string][]fs.DirEntry)}
	err = doublestar.GlobWalk(fsys, rest, func(name string, e fs.DirEntry) error {
		if w.isExcluded(fsys.path(name)) {
			return nil
		}
		matched = true
		return w.add(fsys.path(name), e.Type())
	}, doublestar.WithFailOnIOErrors())
	return matched, err
}

// A patternFS shows doublestar the folder base, without what a walk leaves out
// and without loops. Unlike os.DirFS, it takes names that are not UTF-8.
type patternFS struct {
	walker *walker
	base   string
	listed map[string][]fs.DirEntry // "**" reads each folder twice
	links  int
}

func (p *patternFS) path(name string) string {
	if name == "." {
		return p.base
	}
	return join(p.base, strings.TrimSuffix(name, "/"))
}

func (p *patternFS) Open(name string) (fs.File, error) { return os.Open(p.path(name)) }

func (p *patternFS) ReadDir(name string) ([]fs.DirEntry, error) {
	if entries, ok := p.listed[name]; ok {
		return entries, nil
	}
	entries, err := p.walker.entries(p.path(name))
	if stamp.IsMissing(err) {
		return nil, fs.ErrNotExist
	}
	if err == nil {
		p.listed[name] = entries
	}
	return entries, err
}

// Stat follows a link to a folder, unless the walk would come back to it.
func (p *patternFS) Stat(name string) (fs.FileInfo, error) {
	p.walker.consult(p.path(name))
	own, err := os.Lstat(p.path(name))
	if stamp.IsMissing(err) || p.walker.isExcepted(p.path(name)) {
		return nil, fs.ErrNotExist
	}
	if err != nil || own.IsDir() || own.Mode().IsRegular() {
		return own, err
	}
	p.walker.found.unsure = true
	info, err := os.Stat(p.path(name))
	if err != nil || !info.IsDir() || name != "." && p.passes(name, info) {
		return own, nil
	}
	p.links++
	if p.links > maxLinkedFolders {
		return nil, fmt.Errorf("a pattern leads through more than %d links to folders: name the folder instead", maxLinkedFolders)
	}
	return info, nil
}

// passes reports whether the way from base to name goes through the folder dir.
func (p *patternFS) passes(name string, dir fs.FileInfo) bool {
	for name != "." && name != "/" {
		name = path.Dir(name)
		if info, err := os.Stat(p.path(name)); err == nil && os.SameFile(info, dir) {
			return true
		}
	}
	return false
}

func (w *walker) isExcepted(path string) bool {
	for _, except := range w.except {
		if strings.HasPrefix(path+"/", except+"/") {
			return true
		}
	}
	return false
}
