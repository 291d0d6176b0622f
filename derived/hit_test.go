package derived

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/derived/internal/accesslog"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/derived/internal/lookup"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// These tests are of hits that go to the access log, which the first look-up in a directory makes.

func TestSessionOfHitsTakesNoTurnAtTheIndex(t *testing.T) {
	for _, maxAge := range []time.Duration{0, time.Hour} {
		first := newCache(t, Limits{MaxAge: maxAge})
		put(t, first, "a", "1")
		wantMiss(t, first, "absent", nil)
		check.OK(t, first.Close())

		fsys := faultfs.New(first.dir)
		fsys.SetHook(func(op faultfs.Op, path string) error {
			if op == faultfs.Lock && strings.HasPrefix(path, filepath.Join(first.local.root, "index")) {
				t.Errorf("locked %s", path)
			}
			return nil
		})
		for range 3 {
			c := openOn(t, fsys, first.dir, Options{PathGrace: time.Hour})
			wantContent(t, c, "a", nil, "1")
			wantMiss(t, c, "absent", nil)
			check.Must(hold(t, c, "a", nil).Path())
			check.OK(t, c.Close())
		}
		stats := openOn(t, fsys, first.dir, quiet).Stats()
		check.Equal(t, "hits, misses", []int64{stats.Hits, stats.Misses}, []int64{6, 4})
	}
}

func TestOrderAndCountsStayExactOverManyLogs(t *testing.T) {
	const objects, rounds = 7, 2 * accesslog.Capacity
	caches := []*Cache{newCache(t, Limits{})}
	caches = append(caches, openAt(t, caches[0].dir))
	putMany(t, caches[0], objects, strconv.Itoa, "")
	for i := range rounds {
		check.OK(t, hold(t, caches[i%2], strconv.Itoa(i%objects), nil).Close())
	}
	check.Equal(t, "hits", caches[0].Stats().Hits, int64(rounds))
	for left := objects - 1; left > 0; left-- {
		oldest := strconv.Itoa((rounds - left - 1) % objects)
		check.OK(t, caches[1].SetLimits(Limits{Total: left}))
		check.Equal(t, "objects named "+oldest, len(find(t, caches[0], Query{Name: oldest})), 0)
	}
	check.OK(t, caches[1].Close())
	wantConsistent(t, caches[0])
}

func TestNoHitLosesItsObjectToARacingEviction(t *testing.T) {
	writer := newCache(t, Limits{Total: 2})
	done := make(chan struct{})
	var readers sync.WaitGroup
	for i := range 3 {
		c := writer
		if i > 0 {
			c = openAt(t, writer.dir)
		}
		readers.Go(func() {
			for n := 0; ; n++ {
				select {
				case <-done:
					return
				default:
				}
				h, err := c.Get(background, strconv.Itoa(n%4), nil)
				if errors.Is(err, ErrNotFound) {
					continue
				}
				if _, err := drain(h, err); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for n := range effort(300, 60) {
		put(t, writer, strconv.Itoa(n%4), strconv.Itoa(n))
	}
	close(done)
	readers.Wait()
	check.Equal(t, "damaged", writer.Stats().Damaged, 0)
}

func TestGraceCountsFromAnUnappliedClose(t *testing.T) {
	for name, endLease := range map[string]func(*Cache, *Handle) error{
		"Handle.Close": func(_ *Cache, h *Handle) error { return h.Close() },
		"Cache.Close":  func(c *Cache, _ *Handle) error { return c.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				evictor := newCache(t, Limits{Total: 1})
				put(t, evictor, "a", "lingers")
				wantMiss(t, evictor, "absent", nil)
				c := openOn(t, faultfs.Unsynced, evictor.dir, Options{PathGrace: time.Hour})
				h := hold(t, c, "a", nil)
				path := check.Must(h.Path())
				time.Sleep(2 * time.Hour)
				check.OK(t, endLease(c, h))

				time.Sleep(time.Hour - time.Second)
				put(t, evictor, "b", "1")
				wantNames(t, evictor, "b")
				check.Equal(t, "file", readFile(t, path), "lingers")
				time.Sleep(2 * time.Second)
				check.OK(t, errors.Join(openAt(t, c.dir).Close(), c.Close()))
				wantConsistent(t, evictor)
			})
		})
	}
}

func TestLostAccessLogCostsOnlyTheLatestAccesses(t *testing.T) {
	needUnix(t)
	for how, damage := range map[string]func(path string) error{
		"deleted": os.Remove,
		"replaced": func(path string) error {
			return errors.Join(os.Remove(path), os.WriteFile(path, []byte(noise(1, 256<<10)), 0o666))
		},
	} {
		t.Run(how, func(t *testing.T) {
			c := newCache(t, Limits{Total: 2})
			other := openAt(t, c.dir)
			put(t, c, "a", "1")
			wantContent(t, c, "a", nil, "1")
			wantContent(t, c, "a", nil, "1")
			check.OK(t, damage(filepath.Join(c.local.root, "accesses")))
			put(t, other, "b", "2")

			hold(t, c, "a", nil) // which must not go to the file that only c has
			put(t, other, "c", "3")
			put(t, other, "d", "4")
			wantNames(t, other, "a", "d")
		})
	}
}

func TestHandleOutlastsTheLossOfItsLease(t *testing.T) {
	needUnix(t)
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, Limits{Total: 1})
		put(t, c, "a", "held")
		wantMiss(t, c, "absent", nil)
		h := hold(t, c, "a", nil)
		check.OK(t, os.Remove(filepath.Join(c.local.root, "accesses")))
		other := openAt(t, c.dir)
		put(t, other, "b", "1")
		put(t, other, "c", "2")
		check.Equal(t, "files", len(filesUnder(t, blobsDir(c))), 2)
		check.Equal(t, "content", check.Must(drain(h, nil)), "held")

		time.Sleep(2 * time.Hour)
		check.OK(t, errors.Join(c.Close(), other.Close()))
		wantConsistent(t, openAt(t, c.dir))
	})
}

// After a power loss the index can have applied records that the log no longer has.
func TestLeaseHoldsInALogThatIsBehindTheIndex(t *testing.T) {
	c := newCache(t, Limits{Total: 1})
	put(t, c, "a", "held")
	wantMiss(t, c, "absent", nil)
	path := filepath.Join(c.local.root, "accesses")
	earlier := readFile(t, path)
	for range 50 {
		wantContent(t, c, "a", nil, "held")
	}
	update(t, c, func(*catalog.Tx) {})
	check.OK(t, errors.Join(c.Close(), os.WriteFile(path, []byte(earlier), 0o666)))

	reader, writer := openAt(t, c.dir), openAt(t, c.dir)
	hold(t, reader, "a", nil)
	put(t, writer, "b", "1")
	wantNames(t, writer, "a", "b")
	wantContent(t, reader, "b", nil, "1")
	check.Equal(t, "hits", writer.Stats().Hits, 52)
}

func TestUncountedLookUpIsStillAnAccess(t *testing.T) {
	c := newCache(t, Limits{Total: 2})
	put(t, c, "a", "1")
	put(t, c, "b", "2")
	ctx := lookup.With(background, lookup.Uncounted)
	for range 2 {
		check.Must(drain(c.Get(ctx, "a", nil)))
		_, err := c.Get(ctx, "absent", nil)
		check.Is(t, err, ErrNotFound)
	}
	put(t, c, "c", "3")
	wantNames(t, c, "a", "c")
	check.Equal(t, "look-ups", c.Stats().Hits+c.Stats().Misses, 0)
}
