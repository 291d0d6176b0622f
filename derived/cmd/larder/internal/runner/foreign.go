package runner

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/larder/larder/derived/cmd/larder/internal/key"
	"github.com/larder/larder/derived/internal/tempname"
)

// A hit replaces a folder whole, which deletes the files that its result lacks. That is right for
// what an earlier run made. Anything else may be the user's, and only running the command shows
// whether it would go. So the names in each folder that larder stores or restores are noted.

// A fileList is the sorted paths of all but the folders beneath a folder.
type fileList []string

// listFiles follows dir if that is a link. It leaves out what it cannot read, which a restore cannot delete.
func listFiles(dir string) (list fileList) {
	root := dir + string(filepath.Separator)
	_ = filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case e.IsDir() && path != root && tempname.Is(e.Name()):
			return fs.SkipDir
		case !e.IsDir():
			name, _ := filepath.Rel(root, path)
			list = append(list, name)
		}
		return nil
	})
	slices.Sort(list)
	return list
}

func (l fileList) sum() string {
	var m key.Material
	for _, name := range l {
		m = m.Add(key.Output, name, "")
	}
	return m.Key()
}

// noteMade records that all in the folder at path is from a run.
func (t *task) noteMade(path string, files fileList) {
	t.reader.Notes.SetMade(cleanAbsolute(t.checkout, path), files.sum())
}

// checkReplaceable returns a misfit if to give the folder at path these files could delete one of the user's.
func (t *task) checkReplaceable(path string, files fileList) error {
	old := listFiles(path)
	i := slices.IndexFunc(old, func(name string) bool {
		_, found := slices.BinarySearch(files, name)
		return !found
	})
	if i < 0 || old.sum() == t.reader.Notes.Made(cleanAbsolute(t.checkout, path)) {
		return nil
	}
	return misfit(fmt.Sprintf("a hit would delete %q, which larder may not have made", filepath.Join(path, old[i])))
}
