package derived

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
)

// These tests measure how much of a cache survives a fault.

// filled returns the folder of a closed cache whose objects are named by number. Each has a superseded
// version. For speed they share their files, and are added in a few transactions.
func filled(t *testing.T, objects int) string {
	dir := t.TempDir()
	c := openAt(t, dir)
	for _, data := range []string{"old", "new"} {
		const batch = 1000
		for first := 0; first < objects; first += batch {
			putMany(t, c, min(batch, objects-first), func(i int) string { return strconv.Itoa(first + i) }, data)
		}
	}
	check.OK(t, c.Close())
	return dir
}

// survivors counts the objects of a filled cache that Get would find, and fails at a wrong one.
func survivors(t *testing.T, c *Cache, objects int) (n int) {
	t.Helper()
	var last string
	check.OK(t, c.local.view(func(v *catalog.View) error {
		n = 0
		for i := range objects {
			if e := v.Current(catalog.SlotOf(strconv.Itoa(i), nil)); e != nil {
				check.Equal(t, "digest", e.Digest, sha256.Sum256([]byte("new")))
				last = e.Name
				n++
			}
		}
		return nil
	}))
	wantContent(t, c, last, nil, "new") // they all share one file
	return n
}

func largestFile(t *testing.T, dir string) string {
	size := func(path string) int64 { return check.Must(os.Stat(path)).Size() }
	return slices.MaxFunc(filesUnder(t, dir), func(a, b string) int { return cmp.Compare(size(a), size(b)) })
}

// spoil returns a copy of a cache, with a run of bytes altered in the largest file of its index. The run
// starts at a share of the way through.
func spoil(t *testing.T, original string, share float64, length int) string {
	dir := t.TempDir()
	check.OK(t, os.CopyFS(dir, os.DirFS(original)))
	rewrite(t, largestFile(t, filepath.Join(dir, formatFolder, "index")), func(b []byte) []byte {
		for i := range length {
			b[int(share*float64(len(b)))+i] ^= 0x10
		}
		return b
	})
	return dir
}

// hits counts the objects named by number that Get finds, and fails at wrong content.
func hits(t *testing.T, c *Cache, objects int, content func(i int) string) (n int) {
	t.Helper()
	for i := range objects {
		got, err := drain(c.Get(background, strconv.Itoa(i), nil))
		if !errors.Is(err, ErrNotFound) {
			check.OK(t, err)
			check.Equal(t, "content", got, content(i))
			n++
		}
	}
	return n
}

// Nothing has verified the index, so it is the hits that meet the damage.
func TestFlippedByteCostsUnderOnePercent(t *testing.T) {
	objects := effort(20_000, 2000)
	original := filled(t, objects)
	for name, damage := range map[string]func() string{
		"with parity": func() string { return spoil(t, original, 0.3, 1) },
		"without": func() string {
			dir := spoil(t, original, 0.3, 1)
			check.OK(t, os.Remove(filepath.Join(dir, formatFolder, "index", "spare")))
			return dir
		},
	} {
		if name == "without" && race.Enabled {
			continue // a block is more than 1% of so few objects
		}
		var log warntest.Log
		c := openOn(t, faultfs.Unsynced, damage(), Options{Logger: log.Logger()})
		if n := hits(t, c, objects, func(int) string { return "new" }); n*100 <= objects*99 {
			t.Errorf("%s: %d of %d objects survive", name, n, objects)
		}
		check.Must(c.Verify(background, VerifyOptions{}))
		check.Equal(t, "warnings", len(log.Lines()), 1)
		check.OK(t, c.Close())
	}
}

func TestDamageToARunCostsLittle(t *testing.T) {
	objects := 2000
	original := filled(t, objects)
	for name, test := range map[string]struct {
		bytes   int
		percent int // that must survive
	}{"a byte": {1, 99}, "three pages": {3 * 4096, 85}} {
		t.Run(name, func(t *testing.T) {
			trials := effort(4, 1)
			for trial := range trials {
				c := openAt(t, spoil(t, original, float64(2*trial+1)/float64(2*trials+1), test.bytes))
				report := check.Must(c.Verify(background, VerifyOptions{}))
				check.Equal(t, "repaired, reset", []bool{report.IndexRepaired, report.IndexReset}, []bool{true, false})
				if n := survivors(t, c, objects); n*100 < objects*test.percent {
					t.Errorf("trial %d: %d of %d objects survive", trial, n, objects)
				}
				wantConsistent(t, c)
			}
		})
	}
}

func TestPowerLossKeepsWhatWasOnDisk(t *testing.T) {
	const objects = 500
	c := newCache(t, Limits{})
	for i := range objects {
		put(t, c, strconv.Itoa(i), strconv.Itoa(i))
	}
	check.OK(t, c.Close())

	fsys := faultfs.New(c.dir) // for which all of that has reached the disk
	c = openOn(t, fsys, c.dir, quiet)
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range effort(6, 2) {
		hits(t, c, objects, strconv.Itoa)
		if round%2 == 1 {
			update(t, c, func(*catalog.Tx) {}) // which applies the hits, and so fills journals and causes compactions
		}
		image := t.TempDir()
		check.OK(t, fsys.Crash(rng, image))
		after := openAt(t, image)
		restart(t, after)
		check.Equal(t, "survivors", hits(t, after, objects, strconv.Itoa), objects)
		wantConsistent(t, after)
	}
}

// The fault is in any operation of a session that saves, reads and evicts nothing.
func TestFailedFileOperationCostsAtMostOneObject(t *testing.T) {
	const objects = 5
	original := t.TempDir()
	c := openAt(t, original)
	for i := range objects {
		put(t, c, strconv.Itoa(i), strconv.Itoa(i))
	}
	check.OK(t, c.Close())
	for n, reached := 1, true; reached; n += effort(1, 7) {
		dir := t.TempDir()
		check.OK(t, os.CopyFS(dir, os.DirFS(original)))
		fsys := faultfs.New(dir)
		fired := fsys.FailNth(n)
		if c, err := open(fsys, dir, quiet); err == nil {
			_, _ = drain(c.Get(background, "0", nil))
			_, _ = c.Save(background, "new", strings.NewReader("new"), SaveOptions{})
			_, _ = drain(c.GetOrBuild(background, "built", SaveOptions{}, writing("built")))
			_ = c.Close()
		}
		reached = fired()
		fsys.SetHook(nil)
		c, lost := openOn(t, fsys, dir, quiet), 0
		for i := range objects {
			if got, _ := drain(c.Get(background, strconv.Itoa(i), nil)); got != strconv.Itoa(i) {
				lost++
			}
		}
		if lost > 1 {
			t.Fatalf("fault %d cost %d objects", n, lost)
		}
		check.OK(t, c.Close())
	}
}

func TestSaveOutlastsDamageThatItsCommitFinds(t *testing.T) {
	needUnix(t)
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	c := openOn(t, fsys, dir, quiet)
	put(t, c, "a", "1")
	fsys.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Rename && strings.HasPrefix(path, c.local.session.Dir()) {
			fsys.SetHook(nil)
			for _, path := range filesUnder(t, filepath.Join(c.local.root, "index")) {
				check.OK(t, os.Truncate(path, 0))
			}
		}
		return nil
	})
	put(t, c, "b", "2")
	wantContent(t, c, "b", nil, "2")
	wantConsistent(t, c)
}

func TestRemoveOutlastsDamageThatItFinds(t *testing.T) {
	c := newCache(t, Limits{})
	removed := put(t, c, "a", "1")
	put(t, c, "b", "2")
	withIndex(t, c, func(index *store.Store) error {
		return index.Update(func(tx *store.Tx) error {
			for k := range tx.Scan([]byte("N"), []byte("O")) { // the counts
				tx.Set(k, []byte{0xff})
			}
			return nil
		})
	})
	check.OK(t, c.Remove(removed.ID))
	wantNames(t, c, "b")
	wantConsistent(t, c)
}
