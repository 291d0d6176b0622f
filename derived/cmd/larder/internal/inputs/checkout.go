package inputs

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

// A Checkout is where a command runs. It turns the absolute paths in it into
// relative ones, which hold in another checkout too.
type Checkout struct {
	dir  string
	dirs func() []string
}

// Here returns the checkout of the working directory.
func Here() (*Checkout, error) {
	dir, err := os.Getwd()
	if err != nil {
		return nil, err
	}
	return &Checkout{dir: dir, dirs: sync.OnceValue(func() []string { return spellings(dir) })}, nil
}

// Dirs returns three absolute paths: the working directory as $PWD has it, the
// same without symbolic links, and the nearest folder at or above it that holds
// .git, or else that directory again.
func (c *Checkout) Dirs() []string { return c.dirs() }

func spellings(dir string) []string {
	resolved, err := filepath.EvalSymlinks(dir)
	if err != nil {
		resolved = dir
	}
	for top := resolved; top != filepath.Dir(top); top = filepath.Dir(top) {
		if _, err := os.Lstat(filepath.Join(top, ".git")); err == nil {
			return []string{dir, resolved, top}
		}
	}
	return []string{dir, resolved, resolved}
}

// Relative returns path with slashes and, if it is in the checkout, relative to the working directory.
func (c *Checkout) Relative(path string) string {
	path = tidy(path)
	if !filepath.IsAbs(path) {
		return path
	}
	dirs := c.Dirs()
	for i, dir := range dirs {
		rest, ok := strings.CutPrefix(path+"/", filepath.ToSlash(dir)+"/")
		if !ok {
			continue
		}
		up := "."
		if i == len(dirs)-1 {
			up, _ = filepath.Rel(dirs[1], dir) // both are absolute
		}
		return tidy(up + "/" + rest)
	}
	return path
}

// NamedIn reports whether text holds an absolute path into the checkout.
func (c *Checkout) NamedIn(text string) bool {
	return slices.ContainsFunc(c.Dirs(), func(dir string) bool { return strings.Contains(text, dir) })
}

// seenFrom returns the folder that path is relative to, or "" if it is absolute.
func (c *Checkout) seenFrom(path string) string {
	if filepath.IsAbs(path) {
		return ""
	}
	return c.dir
}

// Absolute returns a name for path that no other file has.
func (c *Checkout) Absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return c.dir + "/" + path
}

// tidy is filepath.Clean with slashes, except that ".." stays: it may follow a symbolic link.
func tidy(path string) string {
	if !strings.Contains(path, "..") {
		return filepath.ToSlash(filepath.Clean(path))
	}
	path = filepath.ToSlash(path)
	root := path[:len(path)-len(strings.TrimLeft(path, "/"))]
	parts := slices.DeleteFunc(strings.Split(path, "/"), func(part string) bool { return part == "" || part == "." })
	return root + strings.Join(parts, "/")
}
