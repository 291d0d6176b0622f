package lrudisk_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

// onFakeClock runs test in both modes, in a bubble where sleeping takes no time.
func onFakeClock(t *testing.T, test func(*testing.T)) {
	bothModes(t, func(t *testing.T) { synctest.Test(t, test) })
}

func withTTL(ttl time.Duration) lrudisk.Options {
	opts := pairs()
	opts.TTL = ttl
	return opts
}

func (r *rig) putUntil(key string, expires time.Time, values ...string) {
	r.t.Helper()
	e := r.begin(key, values...)
	e.SetExpires(expires)
	check.OK(r.t, e.Commit())
}

func TestTTLRunsFromTheCommitAcrossRestarts(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, withTTL(time.Hour))
		e := r.begin("k", "A", "B")
		time.Sleep(time.Minute)
		check.OK(t, e.Commit())
		committed := time.Now()
		time.Sleep(time.Hour - 1)
		check.OK(t, r.begin("k").Abort())
		check.OK(t, r.ForceRebuild())
		r = r.afterKill()
		s := r.hit("k")
		check.Equal(t, "times", []time.Time{s.Committed(), s.Expires()}, []time.Time{committed, committed.Add(time.Hour)})
		time.Sleep(time.Nanosecond)
		check.Equal(t, "keys", slices.Collect(r.Keys()), nil)
		check.Is(t, errOf(s.Edit()), lrudisk.ErrStale)
		r.wantMiss("k")
		check.Equal(t, "snapshot", check.Must(readSnapshot(s)), []string{"A", "B"})
		check.Equal(t, "expirations and size", []int64{r.Stats().Expirations, r.Size()}, []int64{1, 0})
		r.wantFiles()
	})
}

func TestSetExpiresReplacesTheTTL(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r, now := newRig(t, withTTL(time.Hour)), time.Now()
		for key, expires := range map[string]time.Time{
			"past": now.Add(-1), "ancient": now.AddDate(-1000, 0, 0), "epoch": time.Unix(0, 0),
			"soon": now.Add(time.Minute), "zero": {}, "late": now.Add(3 * time.Hour), "far": now.AddDate(7000, 0, 0),
		} {
			r.put(key, "old", "old")
			r.putUntil(key, expires, "A", "B")
		}
		for _, want := range [][]string{{"far", "late", "soon", "zero"}, {"far", "late", "zero"}, {"far", "late"}} {
			r = r.reopen()
			check.Equal(t, "keys", slices.Sorted(maps.Keys(r.contents())), want)
			check.Equal(t, "entries", r.Len(), len(want))
			time.Sleep(40 * time.Minute)
		}
	})
}

func TestOnlyAPartialUpdateKeepsTheExpiry(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r, expires := newRig(t, pairs()), time.Now().Add(time.Hour)
		r.putUntil("k", expires, "A", "B")
		check.OK(t, r.begin("k", "C").Commit())
		check.Equal(t, "after a partial update", r.hit("k").Expires(), expires)
		r.put("k", "D", "E")
		check.Equal(t, "after a Set", r.hit("k").Expires().IsZero(), true)
	})
}

func TestEditKeepsNoValueThatHadExpired(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, withTTL(time.Hour))
		r.put("before", "A", "B")
		r.put("during", "A", "B")
		during := r.begin("during", "C")
		time.Sleep(time.Hour)
		check.Is(t, r.begin("before", "C").Commit(), lrudisk.ErrIncomplete)
		r.wantMiss("during")
		check.OK(t, during.Commit())
		r.want("during", "C", "B")
	})
}

func TestExpiredEntriesGoBeforeLiveOnes(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, limited(4))
		r.put("oldest", "A", "B")
		r.putUntil("brief", time.Now().Add(time.Second), "C", "D")
		time.Sleep(time.Second)
		r.put("new", "E", "F")
		r.wantKeys("oldest", "new")
	})
}

func TestStreamOfExpiredEntriesEvictsNoLiveOne(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, lrudisk.Options{MaxBytes: 300*20 + 500})
		r.putNumbered(300, 20)
		for n := range 50 {
			key := fmt.Sprint("brief", n)
			r.putUntil(key, time.Now().Add(time.Duration(n%2)), numbered(key, 0, 300))
			time.Sleep(time.Nanosecond)
		}
		check.OK(t, r.Flush())
		check.Equal(t, "evictions and entries", []int{int(r.Stats().Evictions), r.Len()}, []int{0, 300})
	})
}

func TestJavasEntriesAreDatedByTheirFiles(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		dir, then := t.TempDir(), time.Now().Add(-2*time.Hour).Truncate(time.Second)
		writeFiles(t, dir, map[string]string{journalName: pairHeader + "CLEAN old 1 1\nCLEAN new 1 1\n", "old.0": "A", "old.1": "B", "new.0": "C", "new.1": "D"})
		check.OK(t, errors.Join(os.Chtimes(dir+"/old.0", then, then), os.Chtimes(dir+"/old.1", then, then)))
		r := openRig(t, dir, pairs())
		check.Equal(t, "commit time", r.hit("old").Committed(), then)
		check.OK(t, r.Close())
		openRig(t, dir, withTTL(time.Hour)).wantKeys("new")
	})
}
