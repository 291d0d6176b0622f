package runner

import (
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/internal/vfs"
)

// An output is a path that the command writes.
type output struct {
	name   string // relative, if it is in the checkout
	folder bool   // it was typed with a final slash, so a link there is followed
}

func (o output) holds(path string) bool { return strings.HasPrefix(path+"/", o.name+"/") }

// outputsOf returns the outputs in a fixed order, without those that lie in another.
func outputsOf(paths []string, checkout *inputs.Checkout, cacheDir string) ([]output, error) {
	var all []output
	for _, path := range paths {
		// Only a path that exists can be a folder, and most outputs do not yet.
		if info, err := os.Stat(path); err == nil && info.IsDir() &&
			(target.Contains(vfs.OS, path, ".") || target.Contains(vfs.OS, path, cacheDir)) {
			return nil, fmt.Errorf("the output %q contains the working directory or the cache, and a hit would replace it", path)
		}
		all = append(all, output{name: checkout.Relative(path), folder: os.IsPathSeparator(path[len(path)-1])})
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
func linkStamp(path string) platform.Stamp {
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Type() != fs.ModeSymlink {
		return 0
	}
	return platform.StampOf(info)
}
