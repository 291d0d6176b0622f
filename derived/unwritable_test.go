package derived

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

// makeReadOnly has every change beneath dir fail, as on a read-only mount.
func makeReadOnly(fsys *faultfs.FS, dir string) {
	changes := []faultfs.Op{
		faultfs.Create, faultfs.Rename, faultfs.Remove, faultfs.Mkdir, faultfs.Chtimes, faultfs.Write, faultfs.Chmod, faultfs.Allocate, faultfs.Truncate,
	}
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if strings.HasPrefix(path, dir) && slices.Contains(changes, op) {
			return fs.ErrPermission
		}
		return nil
	})
}

// fillIndex writes to the index until that fails for want of space.
func fillIndex(t *testing.T, c *Cache, fsys *faultfs.FS, id ID) {
	t.Helper()
	var err error
	for err == nil {
		fsys.SetFree(0)
		err = c.SetVersion(id, Version{})
	}
	check.Is(t, err, faultfs.ErrFull)
	fsys.SetFree(0)
}

func TestReadOnlyFolderServesHits(t *testing.T) {
	writer := newCache(t, Limits{})
	put(t, writer, "a", "1")
	put(t, writer, "damaged", "some content")
	rewrite(t, writer.local.blobs.Path(blobOf(hold(t, writer, "damaged", nil).entry).File), flipMiddle)
	put(t, writer, "packed", "2", SaveOptions{Storage: Compressed})
	check.Must(writer.SaveFile(background, "program", writeFile(t, filepath.Join(t.TempDir(), "p"), "1", 0o755), SaveOptions{}))
	check.OK(t, writer.Close())

	var log warntest.Log
	fsys := faultfs.New(writer.dir)
	makeReadOnly(fsys, writer.dir)
	c := openOn(t, fsys, writer.dir, Options{Logger: log.Logger()})
	for name, want := range map[string]string{"a": "1", "packed": "2", "program": "1"} {
		h, target := hold(t, c, name, nil), filepath.Join(t.TempDir(), "out")
		path := check.Must(h.Path())
		check.Equal(t, "at Path", readFile(t, path), want)
		check.Equal(t, "executable", isExecutable(check.Must(os.Stat(path)).Mode()), name == "program" && platform.HasExecuteBits)
		check.OK(t, h.Restore(background, target, RestoreOptions{}))
		check.Equal(t, "restored", readFile(t, target), want)
	}
	wantMiss(t, c, "absent", nil)
	check.Equal(t, "warnings", len(log.Lines()), 1)

	_, err := c.Save(background, "b", strings.NewReader("new"), SaveOptions{})
	check.Is(t, err, fs.ErrPermission)
	for _, name := range []string{"b", "damaged"} {
		check.Equal(t, "built", check.Must(drain(c.GetOrBuild(background, name, SaveOptions{}, writing("new")))), "new")
	}
	check.OK(t, c.Close())
	check.Equal(t, "open files", fsys.OpenFiles(), 0)
}

func TestReadOnlyFolderWithNoCacheIsAnEmptyOne(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	makeReadOnly(fsys, dir)
	c := openOn(t, fsys, dir, quiet)
	wantMiss(t, c, "a", nil)
	wantNames(t, c)
	check.Equal(t, "limit", check.Must(c.Limits()).PerName, 3)

	_, err := open(fsys, filepath.Join(dir, "absent"), quiet)
	check.Is(t, err, fs.ErrPermission)
}

func TestFullDiskServesHitsAndRemoval(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	large := put(t, c, "large", noise(1, 1<<20))
	fillIndex(t, c, fsys, put(t, c, "small", "kept").ID)
	for range 3 {
		check.OK(t, c.Close())
		fsys.SetFree(0)
		c = openOn(t, fsys, dir, quiet)
		wantContent(t, c, "small", nil, "kept")
		wantContent(t, c, "large", nil, noise(1, 1<<20))
	}
	check.OK(t, c.Remove(large.ID))
	put(t, c, "new", "fits now")
	wantNames(t, c, "small", "new")
	wantConsistent(t, c)
}

func TestSaveOnAFullDiskEvictsTheOldest(t *testing.T) {
	const size = 300 << 10
	for label, storage := range storages {
		t.Run(label, func(t *testing.T) {
			dir := t.TempDir()
			fsys := faultfs.New(dir)
			c := openOn(t, fsys, dir, quiet)
			for i := range 6 {
				put(t, c, fmt.Sprint(i), noise(uint64(i), size))
			}
			hold(t, c, "0", nil)
			wantContent(t, c, "1", nil, noise(1, size))
			fsys.SetFree(0)
			data := noise(9, size*3/2)
			check.Must(c.Save(background, "new", iotest.HalfReader(strings.NewReader(data)), SaveOptions{Storage: storage}))
			wantNames(t, c, "0", "1", "4", "5", "new")
			wantContent(t, c, "new", nil, data)
		})
	}
}

func TestSaveOnAFullDiskMakesRoomForTheIndex(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "large", noise(1, 2<<20))
	fillIndex(t, c, fsys, put(t, c, "small", "kept").ID)
	fsys.SetFree(100) // which is enough for the content
	put(t, c, "new", "content")
	wantNames(t, c, "small", "new")
	wantContent(t, c, "new", nil, "content")
	wantConsistent(t, c)
}

func TestHopelessSaveOnAFullDiskEvictsNothing(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", noise(1, 100_000))
	fsys.SetFree(0)
	_, err := c.Save(background, "b", strings.NewReader(noise(2, 1<<20)), SaveOptions{})
	check.Is(t, err, faultfs.ErrFull)
	wantNames(t, c, "a")
}

func TestReadErrorOnTheTargetIsNoDamage(t *testing.T) {
	dir, target := t.TempDir(), t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "content")
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Read && strings.HasPrefix(path, target) {
			return faultfs.ErrInjected
		}
		return nil
	})
	check.Is(t, hold(t, c, "a", nil).Restore(background, filepath.Join(target, "out"), RestoreOptions{}), faultfs.ErrInjected)
	wantContent(t, c, "a", nil, "content")
	check.Equal(t, "damaged", c.Stats().Damaged, 0)
}

// The go command leaves such a cache: no file may go for an hour, and many are empty or shared.
func TestRemovalOnAFullDiskGetsPastFilesInTheirGrace(t *testing.T) {
	const objects = 300
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, Options{PathGrace: time.Hour, Logger: quiet.Logger})
	for i := range objects {
		data := noise(uint64(i), i%2*20_000)
		put(t, c, strconv.Itoa(i), data)
		wantContent(t, c, strconv.Itoa(i), nil, data)
	}
	all := find(t, c, Query{})
	fillIndex(t, c, fsys, all[0].ID)
	_, err := c.Save(background, "new", strings.NewReader("content"), SaveOptions{})
	check.Is(t, err, faultfs.ErrFull)
	check.Equal(t, "objects after a failed save", c.Stats().Objects, objects)

	check.OK(t, os.Remove(filepath.Join(c.local.root, "index", "reserve"))) // as if it had been spent
	for _, o := range all {
		if err := c.Remove(o.ID); !errors.Is(err, ErrNotFound) {
			check.OK(t, err)
		}
	}
	wantNames(t, c)
}

func TestHitsDoNotEachWaitForASlowDiskToRefuse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c := openOn(t, fsys, dir, quiet)
		fillIndex(t, c, fsys, put(t, c, "a", "1").ID)
		fsys.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Create {
				time.Sleep(50 * time.Millisecond)
			}
			return nil
		})
		start := time.Now()
		for range 100 {
			wantContent(t, c, "a", nil, "1")
		}
		if took := time.Since(start); took > time.Second {
			t.Errorf("the hits waited for %v", took)
		}

		fsys.SetFree(-1)
		time.Sleep(time.Minute)
		wantContent(t, c, "a", nil, "1")
		check.Equal(t, "hits that others see", openAt(t, dir).Stats().Hits, 101)
	})
}

func TestSaveOfUnknownSizeCostsAtMostHalfTheCache(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	for i := range 40 {
		put(t, c, strconv.Itoa(i), noise(uint64(i), 64<<10))
	}
	fsys.SetFree(0)
	_, err := c.Save(background, "b", io.MultiReader(strings.NewReader(noise(99, 8<<20))), SaveOptions{})
	check.Is(t, err, faultfs.ErrFull)
	if left := c.Stats().Objects; left < 16 {
		t.Errorf("%d of 40 objects are left", left)
	}
}

func TestProgramThatFailsOnAFullDiskRunsAgainElsewhere(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	got, err := drain(c.GetOrBuild(background, "a", SaveOptions{}, func(ctx context.Context, path string) error {
		if strings.HasPrefix(path, dir) {
			fsys.SetFree(0)
			return errors.New("exit status 1")
		}
		return writing("built")(ctx, path)
	}))
	check.OK(t, err)
	check.Equal(t, "content", got, "built")
}

func TestUseThatCouldNotBeRecordedKeepsAnObjectYoung(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c := openOn(t, fsys, dir, quiet)
		check.OK(t, c.SetLimits(Limits{MaxAge: time.Hour}))
		fillIndex(t, c, fsys, put(t, c, "a", "1").ID)
		for range 3 {
			time.Sleep(50 * time.Minute)
			wantContent(t, c, "a", nil, "1")
		}
		fsys.SetFree(-1)
		put(t, c, "b", "2")
		wantNames(t, c, "a", "b")
	})
}

func TestTargetThatAltersTheCopyIsNoDamage(t *testing.T) {
	dir, target := t.TempDir(), t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "content")
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Read && strings.HasPrefix(path, target) {
			return os.WriteFile(path, []byte("CONTENT"), 0o600)
		}
		return nil
	})
	if err := hold(t, c, "a", nil).Restore(background, filepath.Join(target, "out"), RestoreOptions{}); err == nil || errors.Is(err, ErrCorrupt) {
		t.Errorf("got %v, want an error of the target's", err)
	}
	wantContent(t, c, "a", nil, "content")
}
