package lrudisk_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/lrudisk"
)

func packed(maxBytes int64) lrudisk.Options { return lrudisk.Options{MaxBytes: maxBytes, Pack: true} }

// numbered returns a value of this size that no other key or version has.
func numbered(key string, version, size int) string {
	return strings.Repeat(fmt.Sprintf("%s.%d;", key, version), size/4+1)[:size]
}

func TestOnlyLargeValuesGetFiles(t *testing.T) {
	opts := pairs()
	opts.Pack = true
	r := newRig(t, opts)
	most := strings.Repeat("m", maxPacked)
	for _, step := range []struct{ write, want, files []string }{
		{[]string{most, most + "+"}, []string{most, most + "+"}, []string{"k.1"}},
		{[]string{large("a"), "-"}, []string{large("a"), most + "+"}, []string{"k.0", "k.1"}},
		{[]string{"-", "b"}, []string{large("a"), "b"}, []string{"k.0"}},
		{[]string{"", "-"}, []string{"", "b"}, nil},
	} {
		check.OK(t, r.begin("k", step.write...).Commit())
		check.Equal(t, "files", r.files(), step.files)
		r.want("k", step.want...)
		r.afterKill().want("k", step.want...)
	}

	e := r.begin("k", large("replaced"))
	w := check.Must(e.Writer(1))
	for range 3 { // it outgrows memory at the second
		check.Must(io.WriteString(w, most))
	}
	check.OK(t, e.Set(0, []byte("small")))
	check.OK(t, e.Commit())
	check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"small", most + most + most}})
}

func TestTurningPackOnAndOffKeepsEverything(t *testing.T) {
	r := newRig(t, pairs())
	want := map[string][]string{"small": {"A", ""}, "mixed": {"B", large("C")}, "large": {large("D"), large("E")}}
	order, expires := []string{"mixed", "small", "large"}, time.Now().Add(time.Hour)
	for _, key := range order {
		e := r.begin(key, want[key]...)
		e.SetExpires(expires)
		check.OK(t, e.Commit())
	}
	committed := r.hit("large").Committed()
	for range 3 {
		check.OK(t, r.Close())
		opts := r.opts
		opts.Pack = !opts.Pack

		// Whichever call fails, and all after it, either mode still finds everything.
		for n, reached := 1, func() bool { return true }; reached(); n += 5 / effort(5) {
			dir := copyDir(t, r.path)
			fsys := faultfs.New(dir)
			reached = fsys.FailFrom(n)
			if c, err := lrudisk.OpenFS(fsys, dir, opts); err == nil {
				_ = c.Close() // it may be the call that fails
			}
			next := openRig(t, dir, []lrudisk.Options{opts, r.opts}[n%2])
			for key, values := range want {
				next.want(key, values...)
			}
			check.OK(t, next.Close())
		}

		r = openRig(t, r.path, opts)
		r.wantKeys(order...)
		check.Equal(t, "contents", r.contents(), want)
		s := r.hit("large")
		check.Equal(t, "times", []int64{s.Committed().UnixNano(), s.Expires().UnixNano()}, []int64{committed.UnixNano(), expires.UnixNano()})
	}
}

func TestChurnStaysWithinTwiceTheLimit(t *testing.T) {
	t.Parallel()
	const maxBytes, size, count = 1 << 20, 100, (1 << 20) / 100
	r, rng := newRig(t, packed(maxBytes)), rand.New(rand.NewPCG(*crashSeed, 5))
	key := func(n int) string { return lrudisk.Key(strconv.Itoa(n)) }
	r.put("pinned", "first")
	pinned := r.hit("pinned")
	for n := range 3 * count {
		r.put(key(n), numbered(key(n), 0, size))
		if survivor := rng.IntN(min(n, count)+1) / 4 * 4; n%2 == 0 {
			_, _ = fetch(r.Cache, key(survivor)) // a few are evicted all the same
		}
		if n%1000 == 0 {
			check.OK(t, r.Flush())
			if used := r.diskUsage(); used > 2*maxBytes {
				t.Fatalf("%d bytes on disk after %d sets", used, n)
			}
		}
	}
	check.OK(t, r.Flush())
	if r.Stats().Compactions == 0 {
		t.Error("nothing was compacted")
	}
	next := r.afterKill()
	next.wantKeys(slices.Collect(r.Keys())...)
	for key, values := range next.contents() {
		check.Equal(t, key, values[0], numbered(key, 0, size))
	}
	check.Equal(t, "entries", next.Len(), count)
	check.OK(t, r.RemoveAll())
	check.Equal(t, "segments of an empty cache", r.segments(), nil)
	check.OK(t, r.Close())
	check.Equal(t, "snapshot", string(check.Must(pinned.Bytes(0))), "first")
}

func TestShortRunsShareASegment(t *testing.T) {
	r := newRig(t, packed(1<<20))
	var snapshots []*lrudisk.Snapshot
	for n := range 10 {
		r.put("k", strconv.Itoa(n))
		snapshots = append(snapshots, r.hit("k"))
		r = r.reopen()
	}
	check.Equal(t, "segments", len(r.segments()), 1)
	for n, s := range snapshots {
		check.Equal(t, "snapshot", string(check.Must(s.Bytes(0))), strconv.Itoa(n))
	}
}

// history leaves a cache whose segments still hold replaced and removed values.
func history(t *testing.T, keys int) (r *rig, want map[string][]string) {
	r, want = newRig(t, packed(1<<20)), make(map[string][]string)
	for version := range 2 {
		for n := range keys {
			key := fmt.Sprint("k", n)
			want[key] = []string{numbered(key, version, 8)}
			switch {
			case version == 1 && n%3 == 0:
				check.OK(t, r.Remove(key))
				delete(want, key)
			case n%3 == 1:
				check.OK(t, r.begin(key, want[key]...).Commit())
			default:
				r.put(key, want[key]...)
			}
		}
	}
	return r, want
}

// lostAfter returns how many entries are lost if the file is changed so. No key may
// show anything but its last value.
func lostAfter(t *testing.T, dir, name string, want map[string][]string, change func([]byte)) int {
	t.Helper()
	whole := check.Must(os.ReadFile(filepath.Join(dir, name)))
	damaged := slices.Clone(whole)
	change(damaged)
	writeFiles(t, dir, map[string]string{name: string(damaged)})
	defer writeFiles(t, dir, map[string]string{name: string(whole)})
	c := check.Must(lrudisk.Open(dir, lrudisk.Options{ReadOnly: true, Logger: quiet}))
	defer func() { check.OK(t, c.Close()) }()
	lost := len(want)
	for key := range c.Keys() {
		if got, err := fetch(c, key); err == nil {
			check.Equal(t, key, got, want[key])
			lost--
		}
	}
	return lost
}

func TestFlippedByteCostsOnePackedEntryAndRevivesNone(t *testing.T) {
	t.Parallel()
	r, want := history(t, 6)
	dir := copyDir(t, r.path) // as a kill leaves it
	for name, most := range map[string]int{journalName: 0, "segment-1.pack": 1} {
		for at := 0; at < len(strings.TrimRight(r.file(name), "\x00")); at += 5 / effort(5) {
			if at > 400 && at < 4100 { // the parities of words that are not there
				continue
			}
			if lost := lostAfter(t, dir, name, want, func(b []byte) { b[at] ^= 1 << (at % 8) }); lost > most {
				t.Fatalf("byte %d of %s cost %d entries", at, name, lost)
			}
		}
	}
}

func TestLostBlockOfThePackedJournalCostsNothing(t *testing.T) {
	t.Parallel()
	r, want := history(t, 300)
	check.OK(t, r.Close())
	for at := 0; at < len(r.file(journalName)); at += 512 * (5 / effort(5)) {
		if lost := lostAfter(t, r.path, journalName, want, func(b []byte) { clear(b[at:min(at+4096, len(b))]) }); lost > 0 {
			t.Fatalf("the block at %d cost %d entries", at, lost)
		}
	}
}

func TestLostSegmentCostsOnlyItsEntries(t *testing.T) {
	for name, harm := range map[string]func(path string) error{
		"deleted": os.Remove,
		"emptied": func(path string) error { return os.Truncate(path, 0) },
		"cut":     func(path string) error { return os.Truncate(path, 10) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, packed(1<<18)) // a segment holds four values
			for n := range 12 {
				r.put(fmt.Sprint("k", n), numbered("k", n, 990))
			}
			check.OK(t, r.Close())
			check.OK(t, harm(r.segments()[2]))
			r = r.reopen()
			check.Equal(t, "entries", r.Len(), 8)
			r.put("new", "value")
			check.Equal(t, "entries after another run", len(r.reopen().contents()), 9)
		})
	}
}

func TestPackedFilesCutUnderARunningCache(t *testing.T) {
	needsDeletableDirectory(t)
	r := newRig(t, packed(1<<20))
	r.put("a", "first")
	check.OK(t, os.Truncate(r.segments()[0], 0))
	check.Is(t, errOf(fetch(r.Cache, "a")), lrudisk.ErrCorrupt)
	r.put("b", "second")
	check.OK(t, os.Truncate(filepath.Join(r.path, journalName), 0))
	r.want("b", "second")
	r.put("c", "third")
	check.Equal(t, "contents", r.reopen().contents(), map[string][]string{"b": {"second"}, "c": {"third"}})
}

func TestPowerLossDuringACompactionLosesNothingThatWasSafe(t *testing.T) {
	r, want := history(t, 30)
	r = r.reopen() // what is there now counts as synced
	rng := rand.New(rand.NewPCG(*crashSeed, 6))
	var images []string
	crash := func(faultfs.Op, string) error {
		images = append(images, t.TempDir())
		return r.fs.Crash(rng, images[len(images)-1])
	}
	r.fs.SetHook(crash)
	check.OK(t, r.ForceCompaction())
	r.fs.SetHook(nil)
	check.OK(t, crash("", ""))
	check.Equal(t, "segments", r.segments(), []string{filepath.Join(r.path, "segment-2.pack")})
	for _, image := range images {
		check.Equal(t, "contents", openRig(t, image, r.opts).contents(), want)
	}
}

func TestSmallFilesAreWarnedOfOnce(t *testing.T) {
	for _, c := range []struct {
		opts lrudisk.Options
		want int
	}{{lrudisk.Options{}, 1}, {lrudisk.Options{Pack: true}, 0}, {lrudisk.Options{BlockSize: 4096}, 0}} {
		var warnings warntest.Log
		c.opts.MaxBytes, c.opts.Logger = 10_000, warnings.Logger()
		r := newRig(t, c.opts)
		for n := range 100 {
			r.put(fmt.Sprint("k", n), "twenty bytes of text")
		}
		check.Equal(t, "warnings", len(warnings.Lines()), c.want)
		for _, line := range warnings.Lines() {
			check.Equal(t, "names both options", strings.Contains(line, "Options.Pack") && strings.Contains(line, "Options.BlockSize"), true)
		}
	}
}

func TestCommitsAfterTheirSegmentIsDeletedLast(t *testing.T) {
	needsDeletableDirectory(t)
	for _, commit := range []func(*rig){
		func(r *rig) { r.put("new", "value") },
		func(r *rig) { check.OK(t, r.begin("new", "value").Commit()) },
	} {
		r := newRig(t, packed(1<<20))
		r.put("old", "value")
		check.OK(t, os.Remove(r.segments()[0]))
		commit(r)
		check.Equal(t, "contents", r.afterKill().contents(), map[string][]string{"new": {"value"}})
	}
}

func TestKillBeforeTheDropOfAReplacedCommitKeepsTheNewOne(t *testing.T) {
	r := newRig(t, packed(1<<20))
	r.put("other", "value")
	r.put("k", "old")
	r.put("k", "new")
	check.OK(t, r.Close())
	// The journal has a word for the three uses, and one for the drop, in the second column.
	const header, row, word = 24, 513 * 8, 8
	journal := []byte(r.file(journalName))
	check.Equal(t, "length", len(journal), header+row+2*word)
	clear(journal[header+word:][:word])
	r.write(journalName, string(journal[:header+row+word]))
	r = r.reopen()
	check.Equal(t, "contents", r.contents(), map[string][]string{"other": {"value"}, "k": {"new"}})
	check.OK(t, r.Remove("k"))
	r.afterKill().wantKeys("other")
}

func TestSegmentsOfAnEarlierLifeAreNotRead(t *testing.T) {
	r := newRig(t, packed(1<<18))
	r.putNumbered(20, 1000)
	check.OK(t, r.Close())
	r.delete(journalName)
	r = r.reopen()
	r.put("new", "value")
	check.Equal(t, "contents", r.afterKill().contents(), map[string][]string{"new": {"value"}})
}

func TestCompactionDoesNotMakeDamageLookWhole(t *testing.T) {
	r, want := history(t, 30)
	r.overwrite(want["k1"][0], "DAMAGED!")
	delete(want, "k1")
	check.OK(t, r.ForceCompaction())
	check.Equal(t, "contents", r.reopen().contents(), want)
}

func TestPowerLossWhilePackIsTurnedOnOrOffLosesNothing(t *testing.T) {
	for _, pack := range []bool{false, true} {
		r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20, Pack: pack})
		want := r.putNumbered(3, 10_000)
		check.OK(t, r.Close())
		opts, fsys, rng := r.opts, faultfs.New(r.path), rand.New(rand.NewPCG(*crashSeed, 8))
		opts.Pack = !pack
		var mu sync.Mutex
		var images []string
		fsys.SetHook(func(op faultfs.Op, _ string) error {
			if op != faultfs.Remove && op != faultfs.SyncDir && op != faultfs.Rename {
				return nil
			}
			mu.Lock()
			defer mu.Unlock()
			images = append(images, t.TempDir())
			return fsys.Crash(rng, images[len(images)-1])
		})
		check.OK(t, check.Must(lrudisk.OpenFS(fsys, r.path, opts)).Close())
		for _, image := range images {
			check.Equal(t, "contents", openRig(t, image, opts).contents(), want)
		}
	}
}

func TestPackedCallsAllocateLittle(t *testing.T) {
	// While the clock stands still every Set checks its files, as outside a burst. There
	// are too few calls for any work in the background.
	synctest.Test(t, func(t *testing.T) {
		c, value := check.Must(lrudisk.Open(t.TempDir(), packed(1<<30))), make([]byte, 200)
		defer func() { check.OK(t, c.Close()) }()
		check.OK(t, c.Flush())
		sets := testing.AllocsPerRun(50, func() { _ = c.Set("k", value) })
		hits := testing.AllocsPerRun(50, func() {
			s := check.Must(c.Get("k"))
			check.Must(s.Bytes(0))
			_ = s.Close()
		})
		if runtime.GOOS == "linux" && testing.CoverMode() == "" && !race.Enabled && (sets > 5 || hits > 1) {
			t.Errorf("a Set makes %v allocations and a hit %v", sets, hits)
		}
	})
}
