package lrudisk_test

import (
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/lrudisk"
)

func TestSizeCountsCommittedBytes(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("a", "123", "45")
		r.begin("a", "a longer value")
		r.begin("b", "123", "45")
		check.Equal(t, "size", r.Size(), 5)
		check.Equal(t, "len", r.Len(), 1)
	})
}

func TestEvictionTakesTheOldestWhileOver(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(10))
		r.put("a", "a", "aaa")
		r.put("b", "bb", "bbbb")
		r.wantKeys("a", "b")
		r.put("c", "c", "c")
		r.wantKeys("b", "c")
		r.put("d", "d", "d")
		check.OK(t, r.begin("d", "dd").Commit())
		r.wantKeys("c", "d")
		r.wantFiles("c.0", "c.1", "d.0", "d.1")
		check.Equal(t, "evictions", r.Stats().Evictions, 2)
	})
}

func TestEvictionRunsInTheBackground(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, limited(100))
			r.put("a", strings.Repeat("a", 50), "")
			r.put("b", strings.Repeat("b", 51), "")
			synctest.Wait()
			r.wantFiles("b.0", "b.1")

			e := r.begin("b")
			check.OK(t, r.SetMaxBytes(10))
			synctest.Wait()
			r.wantFiles("b.0", "b.1")
			check.OK(t, e.Abort())
			synctest.Wait()
			r.wantFiles()
		})
	})
}

func TestHitMakesAnEntryNewestForGood(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(6))
		for _, key := range []string{"a", "b", "c"} {
			r.put(key, "1", "2")
		}
		r.hit("a")
		r = r.reopen()
		r.wantKeys("b", "c", "a")
		r.put("d", "1", "2")
		r.wantKeys("c", "a", "d")
	})
}

// Java accepts it, and empties the cache to make room.
func TestOversizedEntryIsRefused(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(10))
		r.put("a", "1234", "5")
		check.Is(t, r.Set("b", make([]byte, 11), nil), lrudisk.ErrTooLarge)
		check.Is(t, r.Set("b", make([]byte, 5), make([]byte, 6)), lrudisk.ErrTooLarge)
		check.Is(t, r.begin("a", "-", "1234567").Commit(), lrudisk.ErrTooLarge)
		check.Equal(t, "contents", r.contents(), map[string][]string{"a": {"1234", "5"}})
	})
}

// Java does not check the limit.
func TestLimitCanChange(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(4))
		r.put("a", "1", "2")
		e := r.begin("b")
		check.OK(t, r.SetMaxBytes(10))
		check.OK(t, fill(e, []string{"12345", "6"}))
		check.OK(t, e.Commit())
		r.wantKeys("a", "b")
		check.OK(t, r.SetMaxBytes(6))
		r.wantKeys("b")
		check.Is(t, r.SetMaxBytes(0), lrudisk.ErrInvalid)
	})
}

// In Java a refused call is a use and a commit is not, until the next open.
func TestOrderIsTheSameAfterReopening(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		a, b := r.begin("a", "1", "2"), r.begin("b", "1", "2")
		check.OK(t, b.Commit())
		check.OK(t, a.Commit())
		stale := r.hit("b")
		r.put("b", "3", "4")
		r.put("c", "1", "2")
		check.Is(t, errOf(stale.Edit()), lrudisk.ErrStale)
		r.wantKeys("a", "b", "c")
		r.reopen().wantKeys("a", "b", "c")
	})
}

func TestCloseAbortsEditsAndRefusesCalls(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "A", "B")
		check.OK(t, r.Close())
		check.OK(t, r.Close())
		r.wantRecords("DIRTY k", "REMOVE k")
		r.wantFiles()
		for _, err := range []error{e.Commit(), errOf(r.Get("k")), errOf(r.Edit("k")), r.Set("k", nil, nil),
			r.Remove("k"), r.RemoveAll(), r.SetMaxBytes(1), r.Flush()} {
			check.Is(t, err, lrudisk.ErrClosed)
			check.Is(t, err, fs.ErrClosed)
		}
		check.Equal(t, "open files", r.fs.OpenFiles(), 0)
	})
}

// Java's delete closes the cache, and takes files that are not its own.
func TestRemoveAllEmptiesTheCache(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := rigOf(t, pairs(), map[string]string{"notes.txt": "mine"})
		r.put("a", "A", "B")
		e := r.begin("b", "C", "D")
		check.OK(t, r.RemoveAll())
		check.Is(t, e.Commit(), lrudisk.ErrStale)
		r.wantFiles("notes.txt")
		r.put("c", "E", "F")
		r.reopen().wantKeys("c")
	})
}

// Java takes the foreign files too.
func TestAnotherHeaderEmptiesTheCache(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for name, header := range map[string]string{
			"format":      "2\n100\n2\n\n",
			"app version": "1\n101\n2\n\n",
			"padded":      "1\n0100\n2\n\n",
			"value count": "1\n100\n1\n\n",
			"fifth line":  "1\n100\n2\nx\n",
		} {
			t.Run(name, func(t *testing.T) {
				r := rigOf(t, pairs(), map[string]string{
					journalName: magic + "\n" + header + "CLEAN k 1 1\n",
					"k.0":       "A", "k.1": "B", "notes.txt": "mine", "sub/k.0": "mine",
				})
				r.wantKeys()
				r.wantRecords()
				r.wantFiles("notes.txt", "sub")
				check.Equal(t, "foreign file", r.file("sub/k.0"), "mine")
			})
		}
		t.Run("fewer values", func(t *testing.T) {
			r := newRig(t, lrudisk.Options{MaxBytes: 10, ValueCount: 3})
			r.put("k", "A", "B", "C")
			check.OK(t, r.Close())
			openRig(t, r.path, lrudisk.Options{MaxBytes: 10}).wantFiles()
		})
	})
}

// Java wipes the directory.
func TestBadLineCostsOnlyItself(t *testing.T) {
	for _, line := range []string{"BOGUS", "# comment", "clean b 1 1", "CLEAN b 0000x001 1", "CLEAN b 1 1 1", "CLEAN b 1",
		"CLEAN b -1 1", "CLEAN b 2147483648 1", "READ b x", "DIRTY", "REMOVE  a", strings.Repeat("x", 200_000)} {
		r := rigOf(t, pairs(), map[string]string{
			journalName: pairHeader + "CLEAN a 1 1\n" + line + "\nCLEAN c +1 001\n",
			"a.0":       "A", "a.1": "B", "b.0": "C", "b.1": "D", "c.0": "E", "c.1": "F",
		})
		r.wantRecords("CLEAN a 1 1", "CLEAN c 1 1")
		check.Equal(t, "contents", r.contents(), map[string][]string{"a": {"A", "B"}, "c": {"E", "F"}})
	}
}

func TestEntryThatJavaLeftDirtyIsDropped(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	check.OK(t, r.Close())
	r.write(journalName, r.file(journalName)+"DIRTY k\n")
	r.write("k.1.tmp", "D")
	r = r.reopen()
	r.wantFiles()
	r.wantMiss("k")
}

func TestTornLastLineIsLostAndLaterEditsAreNot(t *testing.T) {
	for _, tail := range []string{"CLEAN k 1 12", "CLEAN k 1", "CLE", "\x00\x00\x00"} {
		r := rigOf(t, pairs(), map[string]string{journalName: pairHeader + tail, "k.0": "A", "k.1": "B"})
		r.wantMiss("k")
		r.put("k", "C", "D")
		r.wantRecords("DIRTY k", "CLEAN k 1 1")
		r.reopen().want("k", "C", "D")
	}
}

func TestJournalShrinks(t *testing.T) {
	for name, use := range map[string]func(r *rig, i int) *rig{
		"reads":  func(r *rig, _ int) *rig { check.OK(r.t, check.Must(r.Get("a")).Close()); return r },
		"aborts": func(r *rig, _ int) *rig { check.OK(r.t, r.begin("a").Abort()); return r },
		"short runs": func(r *rig, i int) *rig {
			check.OK(r.t, check.Must(r.Get("a")).Close())
			if i%300 == 0 {
				return r.reopen()
			}
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, pairs())
			r.put("a", "A", "B")
			r.put("b", "C", "D")
			for i := range minRedundant + 10 {
				r = use(r, i)
			}
			r = r.reopen()
			if lines := strings.Count(r.file(journalName), "\n"); lines > 100 {
				t.Errorf("journal still has %d lines", lines)
			}
			r.wantKeys("b", "a")
			r.want("b", "C", "D")
		})
	}
}

func TestBackupServesOnlyWithoutAJournal(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		files := map[string]string{backupName: pairHeader + "CLEAN a 1 1\n", "a.0": "A", "a.1": "B", "b.0": "C", "b.1": "D"}
		check.Equal(t, "alone", rigOf(t, pairs(), files).contents(), map[string][]string{"a": {"A", "B"}})
		files[journalName] = pairHeader + "CLEAN b 1 1\n"
		files[rebuildName] = pairHeader
		check.Equal(t, "beside a journal", rigOf(t, pairs(), files).contents(), map[string][]string{"b": {"C", "D"}})
	})
}

func TestDirectoryDeletedWhileOpen(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		start := func(t *testing.T) *rig {
			needsDeletableDirectory(t)
			r := newRig(t, pairs())
			r.put("a", "A", "B")
			r.put("b", "C", "D")
			return r
		}
		t.Run("get and close", func(t *testing.T) {
			r := start(t)
			r.delete(".")
			if !isPacked(t) { // a mapped segment outlasts its name
				r.wantMiss("a")
			}
			check.OK(t, r.Remove("b"))
			check.OK(t, r.Close())
			check.Is(t, errOf(r.fs.Stat(r.path)), fs.ErrNotExist)
		})
		t.Run("new entry", func(t *testing.T) {
			r := start(t)
			r.delete(".")
			r.put("c", "E", "F")
			check.Equal(t, "size", r.Size(), 2)
			check.Is(t, errOf(lrudisk.Open(r.path, pairs())), lrudisk.ErrLocked)
			check.Equal(t, "contents", r.afterKill().contents(), map[string][]string{"c": {"E", "F"}})
		})
		x, y := "X", "Y"
		if isPacked(t) {
			x, y = large(x), large(y) // small drafts are in memory, and cannot be lost
		}
		for name, c := range map[string]struct{ before, after, want []string }{
			"whole update":     {nil, []string{x, y}, []string{x, y}},
			"kept value lost":  {nil, []string{"-", y}, nil},
			"draft lost":       {[]string{x}, []string{"-", y}, nil},
			"all written lost": {[]string{x, y}, nil, nil},
		} {
			t.Run(name, func(t *testing.T) {
				r := start(t)
				e := r.begin("a", c.before...)
				r.delete(".")
				check.OK(t, fill(e, c.after))
				check.OK(t, e.Commit())
				check.Equal(t, "entry", r.reopen().contents()["a"], c.want)
			})
		}
	})
}
