package runner

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/internal/vfs"
)

// An output is a path that the command writes.
type output struct {
	name   string // relative, if it is in the checkout
	folder bool   // it was typed with a final slash, so a link there is followed

	// original is what it holds before the command, if it is among the inputs and so in the key.
	original []inputs.File

	absolute string // and clean
	checkout *inputs.Checkout
}

func (o output) inPlace() bool { return len(o.original) > 0 }

// holds reports whether path is the output or lies in it.
func (o output) holds(path string) bool {
	if isSimple(path) && isSimple(o.name) {
		return within(path, o.name) // which is the case for most of thousands of inputs
	}
	return within(cleanAbsolute(o.checkout, path), o.absolute)
}

func (o output) liesIn(dir string) bool { return within(o.absolute, cleanAbsolute(o.checkout, dir)) }

func isSimple(path string) bool { return !filepath.IsAbs(path) && !strings.Contains(path, "..") }

func within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	return ok && (rest == "" || rest[0] == '/')
}

func cleanAbsolute(checkout *inputs.Checkout, path string) string {
	return filepath.ToSlash(filepath.Clean(checkout.Absolute(path)))
}

// outputsOf returns the outputs in a fixed order, without those that lie in another.
func outputsOf(paths []string, checkout *inputs.Checkout, cacheDir string) ([]output, error) {
	var all []output
	for _, path := range paths {
		// Only a path that exists can be a folder, and most outputs do not yet.
		if info, err := os.Stat(path); err == nil && info.IsDir() &&
			(target.Contains(vfs.OS, path, ".") || target.Contains(vfs.OS, path, cacheDir)) {
			return nil, fmt.Errorf("the output %q contains the working directory or the cache, and a hit would replace it", path)
		}
		name := checkout.Relative(path)
		all = append(all, output{
			name: name, folder: os.IsPathSeparator(path[len(path)-1]), absolute: cleanAbsolute(checkout, name), checkout: checkout,
		})
	}
	slices.SortStableFunc(all, func(a, b output) int { return strings.Compare(a.name, b.name) })
	var outermost []output
	for _, o := range all {
		if !slices.ContainsFunc(outermost, func(outer output) bool { return outer.holds(o.name) }) {
			outermost = append(outermost, o)
		}
	}
	return outermost, nil
}

// linkStamp returns the stamp of a symbolic link, and zero for anything else.
func linkStamp(path string) stamp.Stamp {
	info, err := stamp.Lstat(path)
	if err != nil || info.Mode.Type() != fs.ModeSymlink {
		return 0
	}
	return info.Stamp
}
