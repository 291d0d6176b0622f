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

// Dir returns the working directory.
func (c *Checkout) Dir() string { return c.dir }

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
	for _, dir := range c.Dirs() {
		if rest, ok := strings.CutPrefix(path+"/", filepath.ToSlash(dir)+"/"); ok {
			return tidy(c.wayTo(dir) + "/" + rest)
		}
	}
	return path
}

// wayTo returns the relative path of one of Dirs.
func (c *Checkout) wayTo(dir string) string {
	if dir == c.dir {
		return "."
	}
	way, _ := filepath.Rel(c.Dirs()[1], dir) // both are absolute
	return way
}

// WorkingDir stands for the working directory in the results of [Checkout.Portable].
// No argument or variable can hold it.
const WorkingDir = "\x00"

// Portable returns text, such as "-I/home/me/project/include", with each absolute path into the
// checkout made to begin with [WorkingDir]. It is then the same in another checkout.
func (c *Checkout) Portable(text string) string {
	if !strings.Contains(text, separator) {
		return text
	}
	for _, dir := range c.Dirs() {
		if dir == filepath.Dir(dir) {
			continue // every path is in the root
		}
		var done strings.Builder
		for before, after, found := strings.Cut(text, dir); found; before, after, found = strings.Cut(text, dir) {
			done.WriteString(before)
			if mayPrecedePath(done.String()) && (after == "" || strings.ContainsAny(after[:1], delimiters+"/"+separator)) {
				done.WriteString(strings.TrimSuffix(WorkingDir+"/"+c.wayTo(dir), "/."))
			} else {
				done.WriteString(dir)
			}
			text = after
		}
		text = done.String() + text
	}
	return text
}

const (
	separator  = string(filepath.Separator)
	delimiters = " \t\n=,:;@'\"()<>" // what stands around a path in a command line or a variable
)

// mayPrecedePath reports whether text ends in a delimiter or in a flag such as "-I".
func mayPrecedePath(text string) bool {
	word := text[strings.LastIndexAny(text, delimiters)+1:]
	return word == "" || word[0] == '-' && !strings.ContainsAny(word, "./"+separator+WorkingDir)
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
