package derived

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// The recordings are saves made with AtFS 1.4pl6, and the objects that it kept after each.
func TestEvictsAsAtFS(t *testing.T) {
	var recordings []struct {
		Name string
		Limits
		Saves []struct {
			Name string
			SaveOptions
			Survivors []int
		}
	}
	check.OK(t, json.Unmarshal([]byte(readFile(t, "../testdata/derived/atfs-evictions.json")), &recordings))
	check.Equal(t, "recordings", len(recordings), 10)
	for _, rec := range recordings {
		t.Run(rec.Name, func(t *testing.T) {
			c := newCache(t, rec.Limits)
			numbers := map[ID]int{}
			for i, s := range rec.Saves {
				numbers[put(t, c, s.Name, fmt.Sprint(i), s.SaveOptions).ID] = i + 1
				var survivors []int
				for _, o := range find(t, c, Query{}) {
					survivors = append(survivors, numbers[o.ID])
				}
				check.Equal(t, fmt.Sprint("survivors of save ", i+1), survivors, s.Survivors)
			}
			wantConsistent(t, c)
		})
	}
}

func TestBytesEvictTheOldestOfAll(t *testing.T) {
	c := newCache(t, Limits{Bytes: 30})
	for i, name := range []string{"other", "a", "a", "a"} {
		put(t, c, name, noise(uint64(i), 10))
	}
	wantNames(t, c, "a", "a", "a")
	put(t, c, "big", noise(9, 20))
	wantNames(t, c, "a", "big")
}

func TestTooLargeEvictsNothing(t *testing.T) {
	c := newCache(t, Limits{Bytes: 1000, Total: 1})
	put(t, c, "a", noise(1, 1000))
	for _, storage := range []Storage{Complete, Compressed} {
		_, err := c.Save(background, "a", strings.NewReader(noise(2, 1001)), SaveOptions{Storage: storage})
		check.Is(t, err, ErrTooLarge)
		block := noise(3, chunkSize)
		endless := readerFunc(func(p []byte) (int, error) { return copy(p, block), nil })
		_, err = c.Save(background, "a", endless, SaveOptions{Storage: storage})
		check.Is(t, err, ErrTooLarge)
	}
	wantContent(t, c, "a", nil, noise(1, 1000))
	wantConsistent(t, c)

	zeros := strings.Repeat("\x00", 1<<20) // the limit is on what is stored
	put(t, c, "a", zeros, SaveOptions{Storage: Compressed})
	wantContent(t, c, "a", nil, zeros)
}

func TestLeasedObjectsArePassedOver(t *testing.T) {
	c := newCache(t, Limits{PerName: 1})
	other := openAt(t, c.dir)
	put(t, c, "a", "first")
	h := hold(t, other, "a", nil)
	put(t, c, "b", "no help to the limit of a")
	put(t, c, "a", "second")
	wantNames(t, c, "a", "b", "a")

	check.OK(t, h.Close())
	put(t, c, "c", "any later save makes up for it")
	wantNames(t, c, "b", "a", "c")
	wantContent(t, c, "a", nil, "second")
}

func TestShrinkingGoesInStepsThatOthersFinish(t *testing.T) {
	dir := t.TempDir()
	c := openOn(t, faultfs.New(dir), dir, quiet)
	const names = catalog.TrimBatch * 2 / 3
	putMany(t, c, 2*names, func(i int) string { return fmt.Sprint(i % names) }, "")
	update(t, c, func(tx *catalog.Tx) { // a SetLimits that is killed after its first step
		tx.SetLimits(Limits{PerName: 1}.applyTo(tx.Limits()))
	})
	if n := c.Stats().Objects; n <= names || n == 2*names {
		t.Fatalf("one step left %d of %d objects", n, 2*names)
	}
	check.OK(t, c.Close())

	c = openAt(t, dir)
	objects := find(t, c, Query{})
	check.Equal(t, "objects", len(objects), names)
	if !slices.IsSortedFunc(objects, func(a, b Object) int { return a.Saved.Compare(b.Saved) }) {
		t.Error("Find is not in the order of saving")
	}
	wantContent(t, c, "0", nil, "")
	wantConsistent(t, c)
}

// One transaction for them all would keep every other process waiting, and could outgrow the journal.
func TestMassEvictionGoesInSteps(t *testing.T) {
	const objects = catalog.TrimBatch + 50
	original := t.TempDir()
	c := openOn(t, faultfs.New(original), original, quiet)
	check.OK(t, c.SetLimits(Limits{PerName: Unlimited, Bytes: 10}))
	putMany(t, c, objects, func(int) string { return "a" }, "x")
	check.OK(t, c.Close())

	for name, test := range map[string]struct {
		evict func(*testing.T, *Cache)
		want  []string
	}{
		"large save":    {func(t *testing.T, c *Cache) { put(t, c, "b", "0123456789") }, []string{"b"}},
		"lower PerName": {func(t *testing.T, c *Cache) { check.OK(t, c.SetLimits(Limits{PerName: 1})) }, []string{"a"}},
		"large save beside a lease": {func(t *testing.T, c *Cache) {
			h := hold(t, c, "a", nil)
			put(t, c, "b", "0123456789")
			check.OK(t, h.Close())
		}, []string{"a", "b"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			check.OK(t, os.CopyFS(dir, os.DirFS(original)))
			fsys := faultfs.New(dir)
			c := openOn(t, fsys, dir, quiet)
			var seen []int64
			fsys.SetHook(func(op faultfs.Op, _ string) error {
				if op == faultfs.Lock {
					seen = append(seen, c.local.catalog.LastStats().Evictions)
				}
				return nil
			})
			test.evict(t, c)
			fsys.SetHook(nil)
			if !slices.Contains(seen, catalog.TrimBatch) {
				t.Errorf("the lock was taken after %v evictions, and not after %d", slices.Compact(seen), catalog.TrimBatch)
			}
			wantNames(t, c, test.want...)
			wantConsistent(t, c)
		})
	}
}

func TestOversizeFileIsRefusedUnread(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	check.OK(t, c.SetLimits(Limits{Bytes: 2 * chunkSize}))
	file := writeFile(t, filepath.Join(t.TempDir(), "file"), strings.Repeat("x", 2*chunkSize+1), 0o644)
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Write && strings.HasPrefix(path, c.local.session.Dir()) {
			t.Errorf("wrote to %s", path)
		}
		return nil
	})
	for _, path := range []string{file, filepath.Dir(file)} {
		_, err := c.SaveFile(background, "a", path, SaveOptions{})
		check.Is(t, err, ErrTooLarge)
	}
	fsys.SetHook(nil)
	_, err := c.SaveFile(background, "a", file, SaveOptions{Storage: Compressed})
	check.OK(t, err)
}

func TestEvictedFileIsDeletedOnce(t *testing.T) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	o := put(t, c, "a", "1")
	path, deletions := onlyBlob(t, c), 0
	fsys.SetHook(func(op faultfs.Op, name string) error {
		if op == faultfs.Remove && name == path {
			deletions++
		}
		return nil
	})
	check.OK(t, c.Remove(o.ID))
	for range 3 {
		check.OK(t, c.Close())
		c = openOn(t, fsys, dir, quiet)
	}
	check.Equal(t, "deletions", deletions, 1)
}
