package derived

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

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
	ok(t, json.Unmarshal([]byte(readFile(t, "../testdata/derived/atfs-evictions.json")), &recordings))
	equal(t, "recordings", len(recordings), 10)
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
				equal(t, fmt.Sprint("survivors of save ", i+1), survivors, s.Survivors)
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
		wantErr(t, err, ErrTooLarge)
		block := noise(3, chunkSize)
		endless := readerFunc(func(p []byte) (int, error) { return copy(p, block), nil })
		_, err = c.Save(background, "a", endless, SaveOptions{Storage: storage})
		wantErr(t, err, ErrTooLarge)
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

	ok(t, h.Close())
	put(t, c, "c", "any later save makes up for it")
	wantNames(t, c, "b", "a", "c")
	wantContent(t, c, "a", nil, "second")
}

func TestQueuesLagByABoundedAmount(t *testing.T) {
	c := newCache(t, Limits{Total: 2})
	put(t, c, "a", "1")
	put(t, c, "b", "2")
	equal(t, "lag", hold(t, c, "a", nil).content.lag, 2)
	ok(t, c.update(func(tx *txn) error { tx.tick += maxLag; return nil }))
	equal(t, "lag", hold(t, c, "a", nil).content.lag, 0)
	wantConsistent(t, c)
}

func TestShrinkingGoesInStepsThatOthersFinish(t *testing.T) {
	dir := t.TempDir()
	c := openOn(t, faultfs.New(dir), dir, quiet)
	const names = trimBatch * 2 / 3
	for i := range 2 * names {
		put(t, c, fmt.Sprint(i%names), "")
	}
	ok(t, c.update(func(tx *txn) error { // a SetLimits that is killed after its first step
		tx.limits.perName, tx.trimming = 1, trimNames
		tx.trim()
		return nil
	}))
	if n := c.Stats().Objects; n <= names || n == 2*names {
		t.Fatalf("one step left %d of %d objects", n, 2*names)
	}
	ok(t, c.Close())

	c = openAt(t, dir)
	objects := find(t, c, Query{})
	equal(t, "objects", len(objects), names)
	if !slices.IsSortedFunc(objects, func(a, b Object) int { return a.Saved.Compare(b.Saved) }) {
		t.Error("Find is not in the order of saving")
	}
	wantContent(t, c, "0", nil, "")
	wantConsistent(t, c)
}
