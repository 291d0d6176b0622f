package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/race"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// openStore opens a store that must meet no fault.
func openStore(t testing.TB, dir string) *Store {
	t.Helper()
	return openWith(t, dir, Options{Fault: func(err error) { t.Errorf("fault: %v", err) }})
}

func openWith(t testing.TB, dir string, opts Options) *Store {
	t.Helper()
	if opts.FS == nil {
		opts.FS = faultfs.Unsynced
	}
	s, err := Open(dir, opts)
	check.OK(t, err)
	t.Cleanup(func() { check.OK(t, s.Close()) })
	return s
}

func contents(s *Store) (map[string]string, error) {
	all := map[string]string{}
	return all, s.View(func(tx *Tx) error {
		for key, value := range tx.Scan(nil, nil) {
			all[string(key)] = string(value)
		}
		return nil
	})
}

func wantContents(t *testing.T, s *Store, want map[string]string) {
	t.Helper()
	got, err := contents(s)
	check.OK(t, err)
	if !maps.Equal(want, got) {
		t.Fatalf("contents (-want +got):\n%s", cmp.Diff(want, got))
	}
}

func set(s *Store, key, value string) error {
	return s.Update(func(tx *Tx) error {
		tx.Set([]byte(key), []byte(value))
		return nil
	})
}

func TestStoresAgreeWithModel(t *testing.T) {
	t.Parallel()
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	stores := []*Store{openStore(t, dir), openStore(t, dir), openStore(t, dir)}
	model, undo := map[string]string{}, errors.New("undo")
	randomKey := func() string { return strconv.Itoa(rng.IntN(600)) }
	for step := range 600 {
		i, next := rng.IntN(len(stores)), maps.Clone(model)
		var outcome error
		if rng.IntN(10) == 0 {
			outcome = undo
		}
		err := stores[i].Update(func(tx *Tx) error {
			for range rng.IntN(12) {
				key := randomKey()
				got, ok := tx.Get([]byte(key))
				if want, has := next[key]; ok != has || string(got) != want {
					t.Fatalf("step %d: Get(%q) = %q, %v, want %q, %v", step, key, got, ok, want, has)
				}
				next[key] = string(bytes.Repeat([]byte{byte(step)}, rng.IntN(300)))
				tx.Set([]byte(key), []byte(next[key]))
			}
			from, to, purge := randomKey(), randomKey(), rng.IntN(8) == 0
			want := slices.DeleteFunc(slices.Sorted(maps.Keys(next)), func(k string) bool { return k < from || k >= to })
			var got []string
			for key := range tx.Scan([]byte(from), []byte(to)) {
				got = append(got, string(key))
				if purge {
					tx.Delete(key)
					delete(next, string(key))
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("step %d: Scan(%q, %q) = %q, want %q", step, from, to, got, want)
			}
			return outcome
		})
		if !errors.Is(err, outcome) {
			t.Fatalf("step %d: %v, want %v", step, err, outcome)
		}
		if err == nil {
			model = next
		}
		switch rng.IntN(100) {
		case 0:
			check.OK(t, stores[i].Flush())
		case 1, 2, 3:
			check.OK(t, stores[i].Close())
			stores[i] = openStore(t, dir)
		case 4, 5, 6, 7, 8:
			wantContents(t, stores[rng.IntN(len(stores))], model)
		}
	}
	check.OK(t, stores[0].Verify())
}

func TestUpdatesExcludeEachOther(t *testing.T) {
	const writers, rounds = 4, 150
	dir := t.TempDir()
	var wg sync.WaitGroup
	for range writers {
		s := openStore(t, dir)
		wg.Go(func() {
			for range rounds {
				err := s.Update(func(tx *Tx) error {
					tally, _ := tx.Get([]byte("tally"))
					tx.Set([]byte("tally"), append(tally, 'i'))
					return nil
				})
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	wantContents(t, openStore(t, dir), map[string]string{"tally": string(bytes.Repeat([]byte("i"), writers*rounds))})
}

func TestScanSeesWritesAhead(t *testing.T) {
	var seen []string
	check.OK(t, openStore(t, t.TempDir()).Update(func(tx *Tx) error {
		tx.Set([]byte("b"), nil)
		tx.Set([]byte("d"), nil)
		for key := range tx.Scan(nil, nil) {
			seen = append(seen, string(key))
			if len(seen) == 1 {
				tx.Set([]byte("a"), nil)
				tx.Set([]byte("c"), nil)
				tx.Delete([]byte("d"))
			}
		}
		return nil
	}))
	if diff := cmp.Diff([]string{"b", "c"}, seen); diff != "" {
		t.Error(diff)
	}
}

func TestQueueFrontStaysCheap(t *testing.T) {
	const length, popped = 3000, 1000
	s := openStore(t, t.TempDir())
	item := func(i int) []byte { return fmt.Appendf(nil, "q%05d", i) }
	check.OK(t, s.Update(func(tx *Tx) error {
		for i := range length {
			tx.Set(item(i), make([]byte, 100))
		}
		return nil
	}))
	check.OK(t, s.Flush())
	// second finds the entry behind one that never leaves.
	second := func(tx *Tx) []byte {
		for key := range tx.Scan(nil, nil) {
			if !bytes.Equal(key, item(0)) {
				return key
			}
		}
		return nil
	}
	for range popped / 10 {
		check.OK(t, s.Update(func(tx *Tx) error {
			for range 10 {
				tx.Delete(second(tx))
			}
			return nil
		}))
	}
	check.OK(t, s.View(func(tx *Tx) error {
		if g, ok := tx.loadGaps().around(item(1)); !ok || !g.contains(item(popped-minGap)) {
			t.Errorf("gaps = %q, want one over the popped keys", tx.gaps.gaps)
		}
		return nil
	}))
	for _, want := range []int{500, 499} {
		check.OK(t, set(s, string(item(want)), ""))
		check.OK(t, s.View(func(tx *Tx) error {
			if got := second(tx); !bytes.Equal(got, item(want)) {
				t.Errorf("second = %q, want %q, which was set inside the gap", got, item(want))
			}
			return nil
		}))
	}
}

func TestMisuseIsRefused(t *testing.T) {
	s := openStore(t, t.TempDir())
	if err := set(s, "", "v"); !errors.Is(err, errs.Invalid) {
		t.Errorf("empty key: %v", err)
	}
	if err := set(s, string(make([]byte, MaxKeySize+1)), "v"); !errors.Is(err, errs.TooLarge) {
		t.Errorf("long key: %v", err)
	}
	if err := s.View(func(tx *Tx) error { tx.Delete([]byte("k")); return nil }); !errors.Is(err, errReadOnly) {
		t.Errorf("write in View: %v", err)
	}
	check.OK(t, s.Close())
	_, viewErr := contents(s)
	for _, err := range []error{viewErr, set(s, "k", "v"), s.Verify(), s.Flush()} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

// commitRound is a transaction that is large enough for a few to fill a journal.
func commitRound(s *Store, round int) error {
	return s.Update(func(tx *Tx) error {
		tx.Set([]byte("round"), []byte(strconv.Itoa(round)))
		tx.Set([]byte("item"+strconv.Itoa(round)), make([]byte, 9<<10))
		tx.Delete([]byte("item" + strconv.Itoa(round-3)))
		return nil
	})
}

func afterRound(round int) map[string]string {
	state := map[string]string{}
	for i := max(1, round-2); i <= round; i++ {
		state["round"], state["item"+strconv.Itoa(i)] = strconv.Itoa(round), string(make([]byte, 9<<10))
	}
	return state
}

func TestFailedFileCallLosesNoCommit(t *testing.T) {
	t.Parallel()
	for name, arm := range map[string]func(*faultfs.FS, int) func() bool{
		"once": (*faultfs.FS).FailNth, "for good": (*faultfs.FS).FailFrom,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stride := 1
			if race.Enabled {
				stride = 7
			}
			for n, more := 1, true; more; n += stride {
				dir := t.TempDir()
				fsys := faultfs.New(dir)
				s := openWith(t, dir, Options{FS: fsys})
				reached, done := arm(fsys, n), 0
				for range 5 {
					if commitRound(s, done+1) == nil {
						done++
					}
				}
				more = reached()
				check.OK(t, s.Close())
				if fsys.OpenFiles() != 0 {
					t.Fatalf("call %d: %d files left open", n, fsys.OpenFiles())
				}
				next := openStore(t, dir)
				wantContents(t, next, afterRound(done))
				check.OK(t, commitRound(next, done+1))
				check.OK(t, next.Close())
			}
		})
	}
}

func TestViewAndOpenWaitForNobody(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir)
	for round := 1; round <= 30; round++ {
		check.OK(t, commitRound(s, round))
	}
	for _, name := range []string{compactLockName, editLockName} {
		l, err := s.stack.folder.lock(t.Context(), name, vfs.Exclusive)
		check.OK(t, err)
		defer l.unlock()
	}
	wantContents(t, openStore(t, dir), afterRound(30))
}

func TestNewerManifestIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir)
	newer := []byte("MTAM\x00\x00\x00\x02 and who knows what")
	newer = binary.LittleEndian.AppendUint32(newer, crc32.Checksum(newer, crc32.MakeTable(crc32.Castagnoli)))
	check.OK(t, os.WriteFile(filepath.Join(dir, manifestName), newer, 0o666))
	_, openErr := Open(dir, Options{})
	for _, err := range []error{openErr, set(s, "k", "v"), s.Flush()} {
		if !errors.Is(err, ErrNewer) {
			t.Errorf("got %v, want ErrNewer", err)
		}
	}
	if data, err := os.ReadFile(filepath.Join(dir, manifestName)); !bytes.Equal(data, newer) {
		t.Errorf("the manifest is now %q (%v)", data, err)
	}
}

func TestOnCommitRunsUnderTheLock(t *testing.T) {
	dir := t.TempDir()
	s, other := openStore(t, dir), openStore(t, dir)
	var calls []error
	for _, outcome := range []error{errors.New("undo"), nil} {
		check.Is(t, s.Update(func(tx *Tx) error {
			tx.Set([]byte("key"), []byte("value"))
			tx.OnCommit(func() {
				wantContents(t, other, map[string]string{"key": "value"})
				calls = append(calls, other.UpdateContext(noWait, func(*Tx) error { return nil }))
			})
			return outcome
		}), outcome)
	}
	check.Equal(t, "calls", len(calls), 1)
	check.Is(t, calls[0], context.Canceled)
}

func TestPeekSeesOthersWithoutACallOrAnAllocation(t *testing.T) {
	dir := t.TempDir()
	writer, fsys := openStore(t, dir), faultfs.New(dir)
	check.OK(t, set(writer, "key", "old"))
	s := openWith(t, dir, Options{FS: fsys})
	check.OK(t, set(writer, "key", "new"))
	before, found := fsys.Calls(), false
	allocations := testing.AllocsPerRun(10, func() {
		_ = s.Peek(func(tx *Tx) error {
			value, _ := tx.AppendValue(make([]byte, 0, 8), []byte("key"))
			found = string(value) == "new"
			return nil
		})
	})
	check.Equal(t, "found", found, true)
	check.Equal(t, "calls", fsys.Calls(), before)
	check.Equal(t, "allocations", allocations, 0)
}
