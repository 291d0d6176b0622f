package inputs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/bmatcuk/doublestar/v4"
)

const wildcards = `*?[{\`

// maxLinkedFolders bounds a pattern's walk, since links can make the number of paths explode.
const maxLinkedFolders = 10_000

// addPattern adds the file of that very name, such as "[id].tsx", and whatever
// else it matches.
func (w *walker) addPattern(typed string) error {
	pattern := filepath.ToSlash(typed)
	hasWildcards := strings.ContainsAny(pattern, wildcards)
	err := w.addNamed(w.reader.Checkout.Relative(pattern))
	found := err == nil
	// Some systems refuse a wildcard in a name with an error of their own.
	if err != nil && !hasWildcards && !isMissing(err) {
		return err
	}
	if hasWildcards && !doublestar.ValidatePattern(pattern) {
		if found {
			return nil
		}
		return fmt.Errorf("%w %q has a bracket, brace or backslash that is not closed", ErrPattern, typed)
	}
	if hasWildcards {
		matched, err := w.addMatches(pattern)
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

// MayCover reports whether path lies in the folder where a pattern starts, and so might be matched.
func (r Reader) MayCover(pattern, path string) bool {
	base := r.Checkout.Relative(pattern)
	if strings.ContainsAny(base, wildcards) {
		base, _ = doublestar.SplitPattern(base)
	}
	rest, err := filepath.Rel(r.Checkout.Absolute(base), r.Checkout.Absolute(path))
	return err == nil && filepath.IsLocal(rest)
}

func (w *walker) addMatches(pattern string) (matched bool, err error) {
	// The checkout's own path is taken off first, since it may hold wildcards.
	base, rest := doublestar.SplitPattern(w.reader.Checkout.Relative(pattern))
	if strings.HasSuffix(pattern, "/") {
		rest += "/" // folders only
	}
	w.begin(base)
	fsys := &patternFS{walker: w, base: base, listed: make(map[string][]fs.DirEntry)}
	err = doublestar.GlobWalk(fsys, rest, func(name string, e fs.DirEntry) error {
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
	if isMissing(err) {
		return nil, fs.ErrNotExist
	}
	if err == nil {
		p.listed[name] = entries
	}
	return entries, err
}

// Stat follows a link to a folder, unless the walk would come back to it.
func (p *patternFS) Stat(name string) (fs.FileInfo, error) {
	own, err := os.Lstat(p.path(name))
	if isMissing(err) || p.walker.excludes(p.path(name)) {
		return nil, fs.ErrNotExist
	}
	if err != nil || own.IsDir() || own.Mode().IsRegular() {
		return own, err
	}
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

func (w *walker) excludes(path string) bool {
	for _, except := range w.except {
		if strings.HasPrefix(path+"/", except+"/") {
			return true
		}
	}
	return false
}

func isMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP)
}
