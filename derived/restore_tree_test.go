package derived

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/derived/internal/tempname"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// timesUnder returns the modification time of root and of each thing under it.
func timesUnder(t *testing.T, root string) map[string]int64 {
	t.Helper()
	all := map[string]int64{}
	check.OK(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			all[strings.TrimPrefix(path, root)] = info.ModTime().UnixNano()
		}
		return err
	}))
	return all
}

func TestNothingInARestoredTreeIsOlderThanAnythingElse(t *testing.T) {
	needUnix(t)
	c, dir := newCache(t, Limits{}), workDir(t)
	source, target := makeTree(t, filepath.Join(dir, "source")), filepath.Join(dir, "target")
	check.OK(t, os.Chtimes(filepath.Join(source, "a"), longAgo, longAgo))
	start := time.Now().Truncate(time.Second)
	check.OK(t, holdFile(t, c, source, Complete).Restore(background, target, RestoreOptions{}))
	times := slices.Compact(slices.Sorted(maps.Values(timesUnder(t, target))))
	if len(times) != 1 || times[0] < start.UnixNano() {
		t.Errorf("the times are %d, want one from %d on", times, start.UnixNano())
	}
}

func TestEqualTreesShareContentAndKeepTheirOwnTimes(t *testing.T) {
	dir := t.TempDir()
	c := openAt(t, filepath.Join(dir, "cache"))
	for name, step := range map[string]time.Duration{"one": time.Hour + 100, "two": -100 * 24 * time.Hour} {
		for i, file := range []string{"gen/p.c", "src/p.y", "z"} {
			path := writeFile(t, filepath.Join(dir, name, file), file, 0o644)
			check.OK(t, os.Chtimes(path, longAgo, longAgo.Add(time.Duration(i)*step)))
		}
		check.Must(c.SaveFile(background, name, filepath.Join(dir, name), SaveOptions{}))
	}
	check.OK(t, c.Close())
	c = openAt(t, c.dir)
	onlyBlob(t, c)
	for _, name := range []string{"one", "two"} {
		h, target := hold(t, c, name, nil), filepath.Join(dir, "target")
		check.OK(t, c.Remove(h.ID)) // the lease keeps the times too
		check.OK(t, h.Restore(background, target, RestoreOptions{KeepModTime: true}))
		check.Equal(t, "times", timesUnder(t, target), timesUnder(t, filepath.Join(dir, name)))
		check.OK(t, h.Close())
	}
	wantConsistent(t, c)
}

func TestHardLinksAreKept(t *testing.T) {
	needUnix(t)
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c, work := openOn(t, fsys, dir, quiet), t.TempDir()
	source, target, data := filepath.Join(work, "source"), filepath.Join(work, "target"), noise(1, 100_000)
	writeFile(t, filepath.Join(source, "m", "file"), data, 0o755)
	writeFile(t, filepath.Join(source, "linked outside"), "alone", 0o644)
	for from, to := range map[string]string{"a": "m/file", "z": "m/file", "../outside": "linked outside"} {
		check.OK(t, os.Link(filepath.Join(source, to), filepath.Join(source, from)))
	}
	h := holdFile(t, c, source, Complete)
	if h.Size > 110_000 {
		t.Errorf("the tree takes %d bytes", h.Size)
	}
	for _, canLink := range []bool{true, false} {
		fsys.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Link && !canLink {
				return fs.ErrPermission
			}
			return nil
		})
		check.OK(t, h.Restore(background, target, RestoreOptions{}))
		check.Equal(t, "tree", snapshot(t, target), snapshot(t, source))
		for _, name := range []string{"m/file", "z"} {
			same := os.SameFile(check.Must(os.Stat(filepath.Join(target, "a"))), check.Must(os.Stat(filepath.Join(target, name))))
			check.Equal(t, name+" is linked", same, canLink)
		}
	}
}

func TestAFinalSlashNamesAFolder(t *testing.T) {
	needUnix(t)
	c := newCache(t, Limits{})
	t.Chdir(t.TempDir())
	writeFile(t, "store/real/page", "new", 0o644)
	check.OK(t, os.Symlink("real/", "store/current"))
	check.OK(t, os.Symlink("store/current", "dist"))
	check.OK(t, os.Symlink("store/not/yet", "dangling"))
	folder, want := holdFile(t, c, "dist/", Complete), snapshot(t, "store/real")
	writeFile(t, "store/real/page", "stale", 0o644)
	writeFile(t, "store/real/extra", "stale", 0o644)
	for link, behind := range map[string]string{"dist": "store/real", "dangling": "store/not/yet"} {
		check.OK(t, folder.Restore(background, link+"/", RestoreOptions{}))
		check.Equal(t, "behind "+link, snapshot(t, behind), want)
		check.Must(os.Readlink(link))
	}

	check.OK(t, os.Symlink(c.dir, "to the cache"))
	check.Is(t, folder.Restore(background, "to the cache/", RestoreOptions{}), ErrInvalid)
	check.Is(t, holdFile(t, c, "dist/page", Complete).Restore(background, "new/", RestoreOptions{}), ErrInvalid)
	_, err := os.Lstat("new")
	check.Is(t, err, fs.ErrNotExist)
}

func TestARestoredTreeStaysInASharedFoldersGroup(t *testing.T) {
	needUnix(t)
	c, source, shared := newCache(t, Limits{}), t.TempDir(), t.TempDir()
	writeFile(t, filepath.Join(source, "sub", "file"), "", 0o644)
	check.OK(t, os.Chmod(shared, 0o775|fs.ModeSetgid))
	check.OK(t, os.Mkdir(filepath.Join(shared, "made"), 0o777))
	check.OK(t, holdFile(t, c, source, Complete).Restore(background, filepath.Join(shared, "out"), RestoreOptions{}))
	setgid := func(name string) fs.FileMode {
		return check.Must(os.Stat(filepath.Join(shared, name))).Mode() & fs.ModeSetgid
	}
	check.Equal(t, "setgid bit", setgid("out/sub"), setgid("made"))
}

func TestWhatLeavesTheContentAloneIsNoChange(t *testing.T) {
	needUnix(t)
	data := noise(1, 1<<20)
	for name, disturb := range map[string]func(file, elsewhere string) error{
		"touched":  func(file, _ string) error { return os.Chtimes(file, longAgo, longAgo) },
		"chmod":    func(file, _ string) error { return os.Chmod(file, 0o600) },
		"linked":   os.Link,
		"replaced": func(file, elsewhere string) error { return os.Rename(writeFile(t, elsewhere, data, 0o644), file) },
		"a neighbour comes and goes": func(file, _ string) error {
			return os.Remove(writeFile(t, file+".swp", "", 0o644))
		},
	} {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c, file := openOn(t, fsys, dir, quiet), writeFile(t, filepath.Join(t.TempDir(), "file"), data, 0o644)
		disturbed := false
		fsys.SetHook(func(op faultfs.Op, path string) error {
			if op == faultfs.Read && path == file && !disturbed {
				disturbed = true
				check.OK(t, disturb(file, filepath.Join(t.TempDir(), "elsewhere")))
			}
			return nil
		})
		if _, err := c.SaveFile(background, "a", filepath.Dir(file), SaveOptions{}); err != nil || !disturbed {
			t.Errorf("%s (done: %v): %v", name, disturbed, err)
		}
	}
}

func TestWhatAKilledRestoreLeftIsNotSaved(t *testing.T) {
	c, source := newCache(t, Limits{}), t.TempDir()
	writeFile(t, filepath.Join(source, ".larder-config"), "the user's", 0o644)
	want := holdFile(t, c, source, Complete).Digest
	writeFile(t, filepath.Join(source, tempname.New(), "half"), "", 0o644)
	check.Equal(t, "digest", holdFile(t, c, source, Complete).Digest, want)
}
