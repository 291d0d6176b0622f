package lrudisk_test

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

// The directories of each version of the formats. The first is only read.
const (
	goldenDir    = "../testdata/lrudisk/v1/cache"
	goldenTimed  = "../testdata/lrudisk/v2/cache"
	goldenPacked = "../testdata/lrudisk/pack1/cache"
)

// goldenTime is that of the clock in a synctest bubble.
var goldenTime = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

var writeGolden = flag.Bool("write-golden", false, "write the golden directories that are missing")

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
	e := r.begin("plain", "headers", "body")
	e.SetExpires(goldenTime.AddDate(200, 0, 0))
	check.OK(t, e.Commit())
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
	if r.opts.Pack {
		r.put("evicted", "e0", "e1")
		e = r.begin("evicted")
		e.SetExpires(goldenTime)
		check.OK(t, e.Commit())
		check.OK(t, r.Flush())
		check.OK(t, r.ForceCompaction())
	}
	r.fail(faultfs.Rename, "landing.1.tmp")
	r.put("landing", "new0", "new1")
	if r.opts.Pack {
		r.fail(faultfs.Rename, "large.1.tmp")
		r.put("large", large("0"), large("1"))
	}
	return copyDir(t, r.path)
}

func TestGoldenIsWhatWeWrite(t *testing.T) {
	bothModes(t, func(t *testing.T) { synctest.Test(t, testGoldenIsWhatWeWrite) })
}

func testGoldenIsWhatWeWrite(t *testing.T) {
	made, goldenDir := makeGolden(t), goldenTimed
	if isPacked(t) {
		goldenDir = goldenPacked
	}
	if _, err := os.Stat(goldenDir); *writeGolden && errors.Is(err, fs.ErrNotExist) {
		check.OK(t, os.CopyFS(goldenDir, os.DirFS(made)))
	}
	check.Equal(t, "files", readDir(made), readDir(goldenDir))
}

func TestGoldenDirectoriesOpenWhole(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, dir := range []string{goldenDir, goldenTimed, goldenPacked} {
			testGoldenOpens(t, dir)
		}
	})
}

func testGoldenOpens(t *testing.T, dir string) {
	r := openRig(t, copyDir(t, dir), pairs())
	if dir == goldenPacked {
		r.want("large", large("0"), large("1"))
		check.OK(t, r.Remove("large"))
	}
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
	if s := r.hit("plain"); dir != goldenDir {
		check.Equal(t, "times", []time.Time{s.Committed().UTC(), s.Expires().UTC()}, []time.Time{goldenTime, goldenTime.AddDate(200, 0, 0)})
	}
	r.overwrite("body", "BODY")
	check.Is(t, errOf(fetch(r.Cache, "plain")), lrudisk.ErrCorrupt)
}

func readDir(dir string) map[string]string {
	files := make(map[string]string)
	for _, f := range check.Must(os.ReadDir(dir)) {
		if f.Name() != lockName {
			files[f.Name()] = string(check.Must(os.ReadFile(filepath.Join(dir, f.Name()))))
		}
	}
	return files
}
