package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func epochOf(t *testing.T, s *Store) (epoch uint64) {
	t.Helper()
	check.OK(t, s.Update(func(tx *Tx) error {
		epoch = tx.Epoch()
		return nil
	}))
	return epoch
}

func filesOf(t *testing.T, dir, pattern string) []string {
	t.Helper()
	paths := check.Must(filepath.Glob(filepath.Join(dir, pattern)))
	if len(paths) == 0 {
		t.Fatalf("%s has no %s", dir, pattern)
	}
	return paths
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	dst := t.TempDir()
	check.OK(t, os.CopyFS(dst, os.DirFS(dir)))
	return dst
}

// alter changes a file in place.
func alter(path string, change func(data []byte)) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	change(data)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

func TestRepairReachesEveryProcess(t *testing.T) {
	const inFirstRecord = 60
	harms := map[string]func(string) error{
		"removed":   os.Remove,
		"truncated": func(path string) error { return os.Truncate(path, 20) },
		"altered":   func(path string) error { return alter(path, func(data []byte) { data[inFirstRecord] ^= 1 }) },
	}
	whole, first, second := afterRound(2), afterRound(1), afterRound(2)
	delete(first, "round")
	delete(second, "item1")
	for name, want := range map[string]map[string]string{
		"manifest removed": whole, "manifest truncated": whole, "manifest altered": whole,
		"*.journal removed": nil, "*.journal truncated": nil, "*.journal altered": first,
		"*.run removed": second, "*.run truncated": second, "*.run altered": whole,
	} {
		t.Run(name, func(t *testing.T) {
			pattern, harm, _ := strings.Cut(name, " ")
			dir := t.TempDir()
			s, other := openWith(t, dir, Options{}), openWith(t, dir, Options{})
			check.OK(t, commitRound(s, 1))
			check.OK(t, s.Flush())
			check.OK(t, commitRound(other, 2))
			before := epochOf(t, other)
			check.OK(t, harms[harm](filesOf(t, dir, pattern)[0]))
			check.Is(t, s.Verify(), ErrDamaged)
			wantContents(t, other, want)
			check.Equal(t, "the epoch has changed", epochOf(t, other) != before, len(want) < len(whole))
			check.OK(t, commitRound(other, 1))
			check.OK(t, commitRound(other, 2))
			wantContents(t, s, whole)
			check.OK(t, s.Verify())
		})
	}
}

// layeredStore writes a bottom, runs and a journal, each of which overwrites and
// deletes keys from all over those beneath it.
func layeredStore(t *testing.T, n int) (dir string, want map[string]string) {
	dir, want = t.TempDir(), map[string]string{}
	rng := rand.New(rand.NewPCG(7, 7))
	s := openStore(t, dir)
	key := func(i int) string { return fmt.Sprintf("key%06d", i) }
	check.OK(t, s.Update(func(tx *Tx) error {
		for i := range n {
			want[key(i)] = "the first value"
			tx.Set([]byte(key(i)), []byte(want[key(i)]))
		}
		return nil
	}))
	check.OK(t, s.Flush())
	for round := range 3 {
		check.OK(t, s.Close())
		s = openStore(t, dir)
		for i := range 900 {
			k := key(rng.IntN(n))
			if i%5 == 0 {
				delete(want, k)
				check.OK(t, s.Update(func(tx *Tx) error { tx.Delete([]byte(k)); return nil }))
			} else {
				want[k] = fmt.Sprint("value ", round, i)
				check.OK(t, set(s, k, want[k]))
			}
		}
	}
	check.OK(t, s.Close())
	return dir, want
}

// countLost returns how many entries of want the store in dir lacks, and fails if
// it has any other.
func countLost(t *testing.T, dir, harm string, want map[string]string) int {
	t.Helper()
	s := openWith(t, dir, Options{})
	if err := s.Verify(); err != nil {
		check.Is(t, err, ErrDamaged)
	}
	got := check.Must(contents(s))
	for key, value := range got {
		if value != want[key] {
			t.Fatalf("%s: %s has %q, want %q", harm, key, value, want[key])
		}
	}
	check.OK(t, errors.Join(s.Verify(), s.Close()))
	return len(want) - len(got)
}

func TestDamageCostsLittle(t *testing.T) {
	t.Parallel()
	const n = 20_000
	sound, want := layeredStore(t, n)
	flip := func(data []byte, at int) { data[at] ^= byte(1 + at%255) }
	zeroPage := func(data []byte, at int) {
		page := data[at&^4095:]
		clear(page[:min(len(page), 4096)])
	}
	bottom := slices.MaxFunc(filesOf(t, sound, "*.run"), func(a, b string) int {
		return int(check.Must(os.Stat(a)).Size() - check.Must(os.Stat(b)).Size())
	})
	for name, test := range map[string]struct {
		pattern string
		harm    func(data []byte, at int)
		noSpare bool
		most    int
	}{
		"a byte of a run":              {"*.run", flip, false, 0},
		"a page of a run":              {"*.run", zeroPage, false, 0},
		"a byte of the manifest":       {manifestName, flip, false, 0},
		"a byte of the spare":          {spareName, flip, false, 0},
		"a byte of a journal":          {"*.journal", flip, false, 1},
		"a byte of a run and no spare": {filepath.Base(bottom), flip, true, n / 100},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rng := rand.New(rand.NewPCG(8, 8))
			for _, path := range filesOf(t, sound, test.pattern) {
				size := int(check.Must(os.Stat(path)).Size())
				offsets := []int{0, 7, 13, 40, rng.IntN(size), rng.IntN(size), size * 9 / 10, size - 70, size - 30, size - 1}
				if test.noSpare { // both ends are then beyond repair
					offsets = offsets[3:8]
				}
				for i, at := range offsets {
					if race.Enabled && i%4 != 0 {
						continue
					}
					dir, harm := copyOf(t, sound), fmt.Sprint(filepath.Base(path), " at ", at)
					check.OK(t, alter(filepath.Join(dir, filepath.Base(path)), func(data []byte) { test.harm(data, at) }))
					if test.noSpare {
						check.OK(t, os.Remove(filepath.Join(dir, spareName)))
					}
					if lost := countLost(t, dir, harm, want); lost > test.most {
						t.Errorf("%s: %d entries of %d are lost, want at most %d", harm, lost, len(want), test.most)
					}
				}
			}
		})
	}
}

func TestLostRangeHidesOlderValues(t *testing.T) {
	t.Parallel()
	sound, want := layeredStore(t, 10_000)
	for _, path := range filesOf(t, sound, "*.run") {
		dir := copyOf(t, sound)
		check.OK(t, alter(filepath.Join(dir, filepath.Base(path)), func(data []byte) {
			data[100]++
			data[len(data)/2]++
		}))
		if lost := countLost(t, dir, path, want); lost == 0 || lost == len(want) {
			t.Errorf("%s: %d entries of %d are lost", path, lost, len(want))
		}
	}
}

func TestZeroedSectorIsNoPowerLoss(t *testing.T) {
	sound, want := layeredStore(t, 1000)
	for _, dir := range []string{copyOf(t, sound), sound} {
		check.OK(t, alter(filesOf(t, dir, "*.journal")[0], func(data []byte) { clear(data[512:1024]) }))
		countLost(t, dir, "a zeroed sector", want)
	}
}

func TestOutdatedSpareIsNotUsed(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir)
	check.OK(t, set(s, "key", "old"))
	check.OK(t, s.Flush())
	spare := check.Must(os.ReadFile(filepath.Join(dir, spareName)))
	check.OK(t, errors.Join(set(s, "key", "new"), s.Close()))
	check.OK(t, errors.Join(os.WriteFile(filepath.Join(dir, spareName), spare, 0o666), os.Remove(filepath.Join(dir, manifestName))))
	wantContents(t, openWith(t, dir, Options{}), nil)
}

// The power fails before each call of the file system, so in every step of a new
// journal and of a compaction.
func TestPowerLossCostsOnlyTheJournals(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(3, 4))
	fsys := faultfs.New(dir)
	s := openWith(t, dir, Options{FS: fsys})
	durable, done := 0, 0
	crash := func() {
		dst := t.TempDir()
		check.OK(t, fsys.Crash(rng, dst))
		crashed := openWith(t, dst, Options{})
		got := check.Must(contents(crashed))
		reached, _ := strconv.Atoi(got["round"])
		if reached < durable {
			t.Fatalf("after round %d the store is at round %d, want at least %d", done, reached, durable)
		}
		wantContents(t, crashed, afterRound(reached))
		check.OK(t, commitRound(crashed, reached+1))
		check.OK(t, errors.Join(crashed.Verify(), crashed.Close(), os.RemoveAll(dst)))
	}
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		changes := op == faultfs.Rename || op == faultfs.Remove || op == faultfs.Sync || op == faultfs.SyncDir
		if changes && (!race.Enabled || rng.IntN(4) == 0) {
			crash()
		}
		return nil
	})
	for round := 1; round <= 45; round++ {
		journals := filepath.Join(dir, "*.journal")
		before := check.Must(filepath.Glob(journals))
		check.OK(t, commitRound(s, round))
		done = round
		if !slices.Equal(before, check.Must(filepath.Glob(journals))) {
			durable = round - 1 // the journal that had these has been compacted
		}
		if round%20 == 0 {
			check.OK(t, s.Flush())
			durable = round
		}
		crash()
	}
}
