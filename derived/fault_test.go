package derived

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// A workload does a little of everything, goes on after errors, and remembers what it was promised.
type workload struct {
	t       *testing.T
	current map[string]string   // what Get returns, unless it misses
	ever    map[string][]string // everything offered under a name
	errs    []error
}

func runWorkload(t *testing.T, fsys vfs.FS, dir string) *workload {
	w := &workload{t: t, current: map[string]string{}, ever: map[string][]string{}}
	c, err := open(fsys, dir, quiet)
	if !w.succeeded(err) {
		return w
	}
	w.succeeded(c.SetLimits(Limits{Total: 3, PerName: 2}))
	w.save(c, "a", "a1", Complete)
	w.save(c, "b", noise(1, chunkSize+9), Complete)
	h, err := c.Get(background, "b", nil)
	w.save(c, "a", "a2", Complete)
	w.save(c, "c", "c1", Compressed)
	w.save(c, "a", "c1", Complete)
	if w.succeeded(err) {
		if w.succeeded(c.Remove(h.ID)) {
			delete(w.current, "b")
		}
		if data, err := drain(h, nil); w.succeeded(err) {
			check.Equal(t, "leased content", data, w.ever["b"][0])
		}
	}
	w.ever["d"] = []string{"d1"}
	if h, err := c.GetOrBuild(background, "d", SaveOptions{Storage: Compressed}, writing("d1")); w.succeeded(err) {
		w.current["d"] = "d1"
		if path, err := h.Path(); w.succeeded(err) {
			check.Equal(t, "content at Path", readFile(t, path), "d1")
		}
		check.OK(t, h.Close())
	}
	w.succeeded(c.SetLimits(Limits{Total: 2}))
	w.check(c)
	w.succeeded(c.Close())
	return w
}

func (w *workload) succeeded(err error) bool {
	if err != nil {
		w.errs = append(w.errs, err)
	}
	return err == nil
}

func (w *workload) save(c *Cache, name, data string, storage Storage) {
	w.ever[name] = append(w.ever[name], data)
	if _, err := c.Save(background, name, strings.NewReader(data), SaveOptions{Storage: storage}); w.succeeded(err) {
		w.current[name] = data
	}
}

func (w *workload) check(c *Cache) {
	for _, name := range slices.Sorted(maps.Keys(w.ever)) {
		if data, err := drain(c.Get(background, name, nil)); err == nil {
			check.Equal(w.t, "content of "+name, data, w.current[name])
		}
	}
}

// wantRecovered demands that a mere Open has left no orphan, that the limits can hold, and that
// the cache works.
func wantRecovered(t *testing.T, c *Cache) {
	t.Helper()
	put(t, c, "after", "recovery")
	wantContent(t, c, "after", nil, "recovery")
	wantConsistent(t, c)
	if objects, limit := c.Stats().Objects, check.Must(c.Limits()).Total; objects > int64(limit) {
		t.Fatalf("%d objects under a limit of %d", objects, limit)
	}
}

func TestAnyFailedFileOperationLeavesTheCacheConsistent(t *testing.T) {
	dir := t.TempDir()
	healthy := faultfs.New(dir)
	check.Equal(t, "errors without a fault", runWorkload(t, healthy, dir).errs, nil)

	for mode, fail := range map[string]func(*faultfs.FS, int) func() bool{
		"once": (*faultfs.FS).FailNth, "from then on": (*faultfs.FS).FailFrom,
	} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			for n := 1; n <= healthy.Calls() && !t.Failed(); n += effort(1, 23) {
				t.Run(fmt.Sprint(n), func(t *testing.T) {
					dir := t.TempDir()
					fsys := faultfs.New(dir)
					fail(fsys, n)
					w := runWorkload(t, fsys, dir)
					check.Equal(t, "open files", fsys.OpenFiles(), 0)
					fsys.SetHook(nil)
					c := openOn(t, fsys, dir, quiet)
					wantConsistent(t, c)
					for _, o := range find(t, c, Query{}) {
						// A failed read counts as damage, and can leave others that share the file doomed.
						if _, err := drain(c.Open(o.ID)); !errors.Is(err, ErrNotFound) {
							check.OK(t, err)
						}
					}
					w.check(c)
					wantRecovered(t, c)
				})
			}
		})
	}
}

func TestFullDiskIsReportedAndLeavesTheCacheConsistent(t *testing.T) {
	failures := 0
	for free := int64(0); ; free = free*int64(effort(3, 5))/2 + 500 {
		dir := t.TempDir()
		fsys := faultfs.New(dir)
		fsys.SetFree(free)
		w := runWorkload(t, fsys, dir)
		for _, err := range w.errs {
			if !errors.Is(err, ErrNotFound) {
				check.Is(t, err, faultfs.ErrFull)
			}
		}
		fsys.SetFree(-1)
		c := openOn(t, fsys, dir, quiet)
		w.check(c)
		wantRecovered(t, c)
		if len(w.errs) == 0 {
			break
		}
		failures++
	}
	if failures < 5 {
		t.Errorf("only %d runs met a full disk", failures)
	}
}

func TestShrinkingFreesAFullDisk(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "large", noise(1, 1<<20))
	small := put(t, c, "small", "kept")
	var err error
	for err == nil { // until the index has no room either
		fsys.SetFree(0)
		err = c.SetVersion(small.ID, Version{})
	}
	check.Is(t, err, faultfs.ErrFull)
	fsys.SetFree(0)
	wantMiss(t, c, "absent", nil)
	check.OK(t, c.SetLimits(Limits{Bytes: 100}))
	wantContent(t, c, "small", nil, "kept")
	wantConsistent(t, c)
}

func TestPowerLossNeverGivesWrongContent(t *testing.T) {
	dir, images := t.TempDir(), t.TempDir()
	fsys := faultfs.New(dir)
	rng := rand.New(rand.NewPCG(3, 4))
	var crashed []string
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		telling := op == faultfs.Rename || op == faultfs.Remove || op == faultfs.Write || rng.IntN(8) == 0
		if telling && rng.IntN(effort(1, 5)) == 0 {
			crashed = append(crashed, filepath.Join(images, fmt.Sprint(len(crashed))))
			check.OK(t, fsys.Crash(rng, crashed[len(crashed)-1]))
		}
		return nil
	})
	w := runWorkload(t, fsys, dir)
	fsys.SetHook(nil)

	// Here the index is safely on disk, and only the content is at risk.
	c := openOn(t, fsys, dir, quiet)
	withIndex(t, c, (*store.Store).Flush)
	for range 10 {
		crashed = append(crashed, filepath.Join(images, fmt.Sprint(len(crashed))))
		check.OK(t, fsys.Crash(rng, crashed[len(crashed)-1]))
	}

	hits := 0
	for _, image := range crashed {
		c := openOn(t, faultfs.New(image), image, quiet)
		restart(t, c)
		for name, offered := range w.ever {
			h, err := c.Get(background, name, nil)
			var path string
			if err == nil {
				path, err = h.Path()
			}
			if err == nil {
				hits++
				if !slices.Contains(offered, readFile(t, path)) {
					t.Fatalf("%s has content that was never saved", name)
				}
			} else if !errors.Is(err, ErrNotFound) {
				check.Is(t, err, ErrCorrupt)
			}
			if h != nil {
				h.release()
			}
		}
		for _, o := range find(t, c, Query{}) {
			_, _ = drain(c.Open(o.ID)) // which drops a superseded object whose file is lost
		}
		wantRecovered(t, c)
		check.OK(t, c.Close())
	}
	if hits == 0 {
		t.Error("nothing survived any crash")
	}
}

// restart does what the first Open after a restart of the machine does.
func restart(t *testing.T, c *Cache) {
	update(t, c, func(tx *catalog.Tx) { tx.Files.RestartAudit() })
	_, err := c.local.tidy(background, forever)
	check.OK(t, err)
}

func TestOrphansOfAPowerLossGoInSteps(t *testing.T) {
	c := newCache(t, Limits{})
	const buckets = catalog.AuditBatch + 2
	var epoch uint64
	update(t, c, func(tx *catalog.Tx) { epoch = tx.NextFile().Epoch })
	orphan := func(bucket uint64) string {
		return c.local.blobs.Path(blobs.File{Epoch: epoch, Number: bucket*blobs.BucketSize + 9})
	}
	for bucket := range uint64(buckets) {
		put(t, c, fmt.Sprint(bucket), fmt.Sprint(bucket))
		writeFile(t, orphan(bucket), "its deletion was lost", 0o444)
		update(t, c, func(tx *catalog.Tx) {
			for tx.NextFile().Number%blobs.BucketSize != 0 {
				tx.NewBlob([32]byte{}, catalog.Complete, 0, 0) // which uses up a number
			}
		})
	}
	writeFile(t, orphan(buckets+3), "its commit was lost", 0o444)
	restart(t, c)
	if _, err := os.Stat(orphan(0)); err != nil {
		t.Errorf("one step audited everything: %v", err)
	}
	check.OK(t, c.Close())
	c = openAt(t, c.dir)
	check.Equal(t, "objects", c.Stats().Objects, buckets)
	wantConsistent(t, c)
}
