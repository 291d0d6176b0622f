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

	"github.com/larder/larder/derived/internal/accesslog"
	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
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

func TestRemovalOnAFullDiskFreesFilesInTheirGrace(t *testing.T) {
	for free, left := range map[int64]int{-1: 3, 0: 0} {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		c := openOn(t, fsys, dir, Options{PathGrace: time.Hour, Logger: quiet.Logger})
		for i := range 3 {
			check.OK(t, check.Must(c.Open(put(t, c, "a", noise(uint64(i), 1<<20)).ID)).Close())
		}
		fsys.SetFree(free)
		for _, o := range find(t, c, Query{}) {
			check.OK(t, c.Remove(o.ID))
		}
		check.Equal(t, "files", len(filesUnder(t, blobsDir(c))), left)
	}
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

// fullCache returns a cache that holds so many objects of 1 MiB, on a disk that has no more room. The
// folder of temporary files is on the same disk.
func fullCache(t *testing.T, objects int) (*Cache, *faultfs.FS) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	data := noise(1, 1<<20-2)
	for i := range objects {
		put(t, c, strconv.Itoa(i), fmt.Sprintf("%2d", i)+data)
	}
	fsys.SetFree(0)
	return c, fsys
}

func TestSaveOnAFullDiskEvictsOnlyForWhatFits(t *testing.T) {
	readers := map[string]func(string) io.Reader{
		"known size":   func(data string) io.Reader { return strings.NewReader(data) },
		"unknown size": func(data string) io.Reader { return io.MultiReader(strings.NewReader(data)) },
	}
	for label, storage := range storages {
		for kind, reader := range readers {
			t.Run(label+"/"+kind, func(t *testing.T) {
				c, _ := fullCache(t, 4)
				opts := SaveOptions{Storage: storage}
				_, err := c.Save(background, "hopeless", reader(noise(2, 5<<20)), opts)
				check.Is(t, err, faultfs.ErrFull)
				wantNames(t, c, "0", "1", "2", "3")

				data := noise(3, 5<<19)
				check.Must(c.Save(background, "fits", reader(data), opts))
				wantNames(t, c, "3", "fits")
				wantContent(t, c, "fits", nil, data)
			})
		}
	}
}

func TestSaveOnAFullDiskDoesNotCountOnLeasedObjects(t *testing.T) {
	c, _ := fullCache(t, 3)
	hold(t, c, "1", nil)
	hold(t, c, "2", nil)
	_, err := c.Save(background, "b", strings.NewReader(noise(2, 2<<20)), SaveOptions{})
	check.Is(t, err, faultfs.ErrFull)
	wantNames(t, c, "0", "1", "2")
}

func TestStreamThatCannotBeMeasuredCostsAtMostAQuarter(t *testing.T) {
	const objects = 72
	c, _ := fullCache(t, objects)
	block := noise(2, chunkSize)
	_, err := c.Save(background, "b", readerFunc(func(p []byte) (int, error) { return copy(p, block), nil }), SaveOptions{})
	check.Is(t, err, faultfs.ErrFull)
	if left := c.Stats().Objects; left < objects*3/4 {
		t.Errorf("%d of %d objects are left", left, objects)
	}
}

func TestBuildAndPathEvictWhenTheTemporaryFolderIsFullToo(t *testing.T) {
	c, fsys := fullCache(t, 12)
	data := noise(2, 3<<19)
	got, err := drain(c.GetOrBuild(background, "built", SaveOptions{Storage: Compressed}, func(_ context.Context, path string) error {
		if vfs.WriteFile(fsys, path, []byte(data), 0o644) != nil {
			return errors.New("exit status 1")
		}
		return nil
	}))
	check.OK(t, err)
	check.Equal(t, "content", got == data, true)

	fsys.SetFree(0)
	check.Equal(t, "at Path", readFile(t, check.Must(hold(t, c, "built", nil).Path())) == data, true)
	if left := c.Stats().Objects; left < 6 {
		t.Errorf("%d objects are left", left)
	}
}

// Applying the hits in the access log takes more room than the reserve has.
func TestRemovalOnAFullDiskHeedsUnappliedLeasesAndCostsNothingElse(t *testing.T) {
	const objects = accesslog.Capacity / 4
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c, reader := openOn(t, fsys, dir, quiet), openAt(t, dir)
	putMany(t, c, objects, strconv.Itoa, "shared")
	held := put(t, c, "held", "its own")
	wantMiss(t, reader, "absent", nil)
	fillIndex(t, c, fsys, held.ID)
	check.OK(t, os.Remove(filepath.Join(c.local.root, "index", "reserve")))
	for i := range objects {
		hold(t, reader, strconv.Itoa(i), nil)
	}
	h := hold(t, reader, "held", nil)

	fsys.SetFree(40 << 10) // for one small journal
	check.OK(t, c.Remove(held.ID))
	check.Equal(t, "objects", c.Stats().Objects, int64(objects))
	check.Equal(t, "content", check.Must(drain(h, nil)), "its own")
	check.Must(c.Verify(background, VerifyOptions{}))
}

func TestDiskThatStaysFullKeepsItsShareOfObjects(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	fsys.SetFree(2 << 20)
	c := openOn(t, fsys, dir, quiet)
	content, most := noise(1, 1000), int64(0)
	for i := range effort(4000, 1000) {
		if i%20 == 0 { // brief processes make small journals
			check.OK(t, c.Close())
			c = openOn(t, fsys, dir, quiet)
		}
		put(t, c, strconv.Itoa(i), strconv.Itoa(i)+content)
		most = max(most, c.Stats().Objects)
	}
	journals := check.Must(filepath.Glob(filepath.Join(c.local.root, "index", "*.journal")))
	if left := c.Stats().Objects; left < most/3 || len(journals) > 8 {
		t.Errorf("%d objects are left of %d, and there are %d journals", left, most, len(journals))
	}
}

func TestSaveGetsPastABucketThatIsAnotherUsers(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "1")
	refused := false
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Rename && strings.HasPrefix(path, c.local.session.Dir()) && !refused {
			refused = true
			return fs.ErrPermission
		}
		return nil
	})
	put(t, c, "b", "2")
	check.Equal(t, "bucket", blobOf(hold(t, c, "b", nil).entry).File.Bucket(), 1)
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
