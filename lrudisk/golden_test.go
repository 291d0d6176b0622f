package lrudisk_test

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

const goldenDir = "../testdata/lrudisk/v1/cache"

var writeGolden = flag.Bool("write-golden", false, "write "+goldenDir+" if it is missing")

type goldenKey struct {
	Host string
	Port uint16
}

type goldenValue struct {
	Title string
	Tags  []string
}

// makeGolden leaves a directory with every kind of record, as a kill would: one
// update unfinished, and one commit between its renames.
func makeGolden(t *testing.T) string {
	r := rigOf(t, pairs(), map[string]string{journalName: pairHeader + "CLEAN java 2 2\n", "java.0": "j0", "java.1": "j1"})
	r.put("plain", "headers", "body")
	r.put("empty", "", "")
	check.OK(t, r.ForceRebuild())
	check.OK(t, r.begin("java", "-", "ours").Commit())
	check.OK(t, check.Must(lrudisk.NewTyped[goldenKey, goldenValue](r.Cache, "pages")).Set(goldenKey{"example.com", 443}, goldenValue{"Example", []string{"a", "b"}}))
	r.put("removed", "r0", "r1")
	check.OK(t, r.Remove("removed"))
	r.hit("plain")
	r.put("updating", "old0", "old1")
	r.begin("updating", "new0", "new1")
	r.put("landing", "old0", "old1")
	r.fail(faultfs.Rename, "landing.1.tmp")
	r.put("landing", "new0", "new1")
	return r.path
}

func TestGoldenIsWhatWeWrite(t *testing.T) {
	made := makeGolden(t)
	if _, err := os.Stat(goldenDir); *writeGolden && errors.Is(err, fs.ErrNotExist) {
		check.OK(t, os.CopyFS(goldenDir, os.DirFS(made)))
	}
	read := func(dir string) map[string]string {
		files := make(map[string]string)
		for _, f := range check.Must(os.ReadDir(dir)) {
			if f.Name() != lockName {
				files[f.Name()] = string(check.Must(os.ReadFile(filepath.Join(dir, f.Name()))))
			}
		}
		return files
	}
	check.Equal(t, "files", read(made), read(goldenDir))
}

func TestGoldenOpens(t *testing.T) {
	r := openRig(t, copyDir(t, goldenDir), pairs())
	pages := check.Must(lrudisk.NewTyped[goldenKey, goldenValue](r.Cache, "pages"))
	key := goldenKey{"example.com", 443}
	typed := check.Must(pages.EntryKey(key))
	check.Equal(t, "keys", slices.Collect(r.Keys()), []string{"empty", "java", typed, "plain", "updating", "landing"})
	check.Equal(t, "typed", check.Must(pages.Get(key)), goldenValue{"Example", []string{"a", "b"}})
	contents := r.contents()
	delete(contents, typed)
	check.Equal(t, "contents", contents, map[string][]string{
		"empty": {"", ""}, "java": {"j0", "ours"}, "plain": {"headers", "body"},
		"updating": {"old0", "old1"}, "landing": {"new0", "new1"},
	})
	r.write("plain.1", "BODY")
	check.Is(t, errOf(fetch(r.Cache, "plain")), lrudisk.ErrCorrupt)
}
