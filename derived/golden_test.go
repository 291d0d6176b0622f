package derived

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
)

var writeGolden = flag.Bool("write-golden-cache", false, "write the golden cache, which a released format never needs")

const goldenDir = "../testdata/derived/v1/cache"

var (
	goldenLimits = Limits{Total: Unlimited, PerName: 4, PerAttr: 2, Bytes: 1 << 33}
	goldenAttrs  = Attrs{"os": "linux", "": "\xff"}
	goldenText   = strings.Repeat("compressible ", 100)
	goldenValue  = symbols{"io", []string{"Copy"}}
)

// makeGolden leaves a run and a journal, and the traces of a session that died with a lease on a
// removed object.
func makeGolden(t *testing.T) {
	c := openAt(t, goldenDir)
	check.OK(t, c.SetLimits(goldenLimits))
	opts := SaveOptions{Attrs: goldenAttrs, EvictBy: "os"}
	check.OK(t, c.SetVersion(put(t, c, "plain", "superseded", opts).ID, Version{1, -2}))
	put(t, c, "plain", "current", opts)
	put(t, c, "compressed", goldenText, SaveOptions{Storage: Compressed})
	withIndex(t, c, (*store.Store).Flush)

	source := t.TempDir()
	writeFile(t, filepath.Join(source, "bin", "tool"), "#!/bin/sh\n", 0o755)
	_, err := c.SaveFile(background, "tree", source, SaveOptions{})
	check.OK(t, err)
	typed, err := NewTyped[symbols](c)
	check.OK(t, err)
	_, err = typed.Set(background, "typed", goldenValue, SaveOptions{})
	check.OK(t, err)
	put(t, c, "shared", "current")
	wantContent(t, c, "plain", goldenAttrs, "current")

	dying, err := open(vfs.OS, goldenDir, quiet)
	check.OK(t, err)
	h, err := dying.Open(put(t, c, "removed", "still leased").ID)
	check.OK(t, err)
	check.OK(t, c.Remove(h.ID))
	check.OK(t, c.Close())
	check.OK(t, dying.local.session.Abandon())
}

func TestFormatVersion1Opens(t *testing.T) {
	if *writeGolden {
		makeGolden(t)
	}
	copyGolden := func() string {
		dir := t.TempDir()
		check.OK(t, os.CopyFS(dir, os.DirFS(goldenDir)))
		return dir
	}
	c := openAt(t, copyGolden())
	limits, err := c.Limits()
	check.OK(t, err)
	check.Equal(t, "limits", limits, goldenLimits)
	stats := c.Stats()
	check.Equal(t, "stats", stats, Stats{Objects: 6, Bytes: stats.Bytes, Hits: 1, Saves: 7})

	var described []string
	for _, o := range find(t, c, Query{}) {
		described = append(described, fmt.Sprintf("%s %d %v %v", o.Name, len(o.Attrs), o.Version, o.Mode&fs.ModeDir != 0))
	}
	check.Equal(t, "objects", described, []string{
		"plain 2 &{1 -2} false", "plain 2 <nil> false", "compressed 0 <nil> false",
		"tree 0 <nil> true", "typed 1 <nil> false", "shared 0 <nil> false",
	})
	wantContent(t, c, "plain", goldenAttrs, "current")
	wantContent(t, c, "compressed", nil, goldenText)
	h, target := hold(t, c, "tree", nil), filepath.Join(t.TempDir(), "tree")
	check.OK(t, h.Restore(background, target, RestoreOptions{}))
	check.OK(t, h.Close())
	check.Equal(t, "file in the tree", readFile(t, filepath.Join(target, "bin", "tool")), "#!/bin/sh\n")
	typed, err := NewTyped[symbols](c)
	check.OK(t, err)
	value, err := typed.Get(background, "typed", nil)
	check.OK(t, err)
	check.Equal(t, "value", value, goldenValue)
	report, err := c.Verify(background, VerifyOptions{})
	check.OK(t, err)
	check.Equal(t, "report", report, VerifyReport{Objects: 6, TotalObjects: 6, Bytes: stats.Bytes, TotalBytes: stats.Bytes})
	wantConsistent(t, c)

	dir := copyGolden()
	check.OK(t, os.RemoveAll(filepath.Join(dir, formatFolder, "index")))
	limits, err = openAt(t, dir).Limits()
	check.OK(t, err)
	check.Equal(t, "spare limits", limits, goldenLimits)
}
