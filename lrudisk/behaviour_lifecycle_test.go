package lrudisk

import (
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
)

func Test28SizeCountsCommittedBytes(t *testing.T) {
	r := newRig(t, pairs())
	r.put("a", "123", "45")
	r.begin("a", "a longer value")
	r.begin("b", "123", "45")
	equal(t, "size", r.Size(), 5)
	equal(t, "len", r.Len(), 1)
}

func Test29EvictionTakesTheOldestWhileOver(t *testing.T) {
	r := newRig(t, limited(10))
	r.put("a", "a", "aaa")
	r.put("b", "bb", "bbbb")
	r.wantKeys("a", "b")
	r.put("c", "c", "c")
	r.wantKeys("b", "c")
	r.put("d", "d", "d")
	ok(t, r.begin("d", "dd").Commit())
	r.wantKeys("c", "d")
	r.wantFiles("c.0", "c.1", "d.0", "d.1")
	equal(t, "evictions", r.Stats().Evictions, 2)
}

func Test30EvictionRunsInTheBackground(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, limited(100))
		r.put("a", strings.Repeat("a", 50), "")
		r.put("b", strings.Repeat("b", 51), "")
		synctest.Wait()
		r.wantFiles("b.0", "b.1")

		e := r.begin("b")
		ok(t, r.SetMaxBytes(10))
		synctest.Wait()
		r.wantFiles("b.0", "b.1")
		ok(t, e.Abort())
		synctest.Wait()
		r.wantFiles()
	})
}

func Test31HitMakesAnEntryNewestForGood(t *testing.T) {
	r := newRig(t, limited(6))
	for _, key := range []string{"a", "b", "c"} {
		r.put(key, "1", "2")
	}
	r.hit("a")
	r = r.reopen()
	r.wantKeys("b", "c", "a")
	r.put("d", "1", "2")
	r.wantKeys("c", "a", "d")
}

// Java accepts it, and empties the cache to make room.
func Test32OversizedEntryIsRefused(t *testing.T) {
	r := newRig(t, limited(10))
	r.put("a", "1234", "5")
	wantErr(t, r.Set("b", make([]byte, 11), nil), ErrTooLarge)
	wantErr(t, r.Set("b", make([]byte, 5), make([]byte, 6)), ErrTooLarge)
	wantErr(t, r.begin("a", "-", "1234567").Commit(), ErrTooLarge)
	equal(t, "contents", r.contents(), map[string][]string{"a": {"1234", "5"}})
}

// Java does not check the limit.
func Test33LimitCanChange(t *testing.T) {
	r := newRig(t, limited(4))
	r.put("a", "1", "2")
	e := r.begin("b")
	ok(t, r.SetMaxBytes(10))
	ok(t, fill(e, []string{"12345", "6"}))
	ok(t, e.Commit())
	r.wantKeys("a", "b")
	ok(t, r.SetMaxBytes(6))
	r.wantKeys("b")
	wantErr(t, r.SetMaxBytes(0), ErrInvalid)
}

// In Java a refused call is a use and a commit is not, until the next open.
func Test34OrderIsTheSameAfterReopening(t *testing.T) {
	r := newRig(t, pairs())
	a, b := r.begin("a", "1", "2"), r.begin("b", "1", "2")
	ok(t, b.Commit())
	ok(t, a.Commit())
	stale := r.hit("b")
	r.put("b", "3", "4")
	r.put("c", "1", "2")
	wantErr(t, errOf(stale.Edit()), ErrStale)
	r.wantKeys("a", "b", "c")
	r.reopen().wantKeys("a", "b", "c")
}

func Test35CloseAbortsEditsAndRefusesCalls(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	ok(t, r.Close())
	ok(t, r.Close())
	r.wantRecords("DIRTY k", "REMOVE k")
	r.wantFiles()
	for _, err := range []error{e.Commit(), errOf(r.Get("k")), errOf(r.Edit("k")), r.Set("k", nil, nil),
		r.Remove("k"), r.RemoveAll(), r.SetMaxBytes(1), r.Flush()} {
		wantErr(t, err, ErrClosed)
		wantErr(t, err, fs.ErrClosed)
	}
	equal(t, "open files", r.fs.OpenFiles(), 0)
}

// Java's delete closes the cache, and takes files that are not its own.
func Test36RemoveAllEmptiesTheCache(t *testing.T) {
	r := rigOf(t, pairs(), map[string]string{"notes.txt": "mine"})
	r.put("a", "A", "B")
	e := r.begin("b", "C", "D")
	ok(t, r.RemoveAll())
	wantErr(t, e.Commit(), ErrStale)
	r.wantFiles("notes.txt")
	r.put("c", "E", "F")
	r.reopen().wantKeys("c")
}

// Java takes the foreign files too.
func Test37AnotherHeaderEmptiesTheCache(t *testing.T) {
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
			equal(t, "foreign file", r.file("sub/k.0"), "mine")
		})
	}
	t.Run("fewer values", func(t *testing.T) {
		r := newRig(t, Options{MaxBytes: 10, ValueCount: 3})
		r.put("k", "A", "B", "C")
		ok(t, r.Close())
		openRig(t, r.path, Options{MaxBytes: 10}).wantFiles()
	})
}

// Java wipes the directory.
func Test38BadLineCostsOnlyItself(t *testing.T) {
	for _, line := range []string{"BOGUS", "# comment", "clean b 1 1", "CLEAN b 0000x001 1", "CLEAN b 1 1 1", "CLEAN b 1",
		"CLEAN b -1 1", "CLEAN b 2147483648 1", "READ b x", "DIRTY", "REMOVE  a", strings.Repeat("x", 3*maxLine)} {
		r := rigOf(t, pairs(), map[string]string{
			journalName: pairHeader + "CLEAN a 1 1\n" + line + "\nCLEAN c +1 001\n",
			"a.0":       "A", "a.1": "B", "b.0": "C", "b.1": "D", "c.0": "E", "c.1": "F",
		})
		r.wantRecords("CLEAN a 1 1", "CLEAN c 1 1")
		equal(t, "contents", r.contents(), map[string][]string{"a": {"A", "B"}, "c": {"E", "F"}})
	}
}

func Test39EntryThatJavaLeftDirtyIsDropped(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	ok(t, r.Close())
	r.write(journalName, r.file(journalName)+"DIRTY k\n")
	r.write("k.1.tmp", "D")
	r = r.reopen()
	r.wantFiles()
	r.wantMiss("k")
}

func Test40TornLastLineIsLostAndLaterEditsAreNot(t *testing.T) {
	for _, tail := range []string{"CLEAN k 1 1", "CLE", "\x00\x00\x00"} {
		r := rigOf(t, pairs(), map[string]string{journalName: pairHeader + tail, "k.0": "A", "k.1": "B"})
		r.wantMiss("k")
		r.put("k", "C", "D")
		r.wantRecords("DIRTY k", "CLEAN k 1 1")
		r.reopen().want("k", "C", "D")
	}
}

func Test41JournalShrinks(t *testing.T) {
	for name, use := range map[string]func(r *rig, i int) *rig{
		"reads":  func(r *rig, _ int) *rig { ok(r.t, must(r.Get("a")).Close()); return r },
		"aborts": func(r *rig, _ int) *rig { ok(r.t, r.begin("a").Abort()); return r },
		"short runs": func(r *rig, i int) *rig {
			if ok(r.t, must(r.Get("a")).Close()); i%300 == 0 {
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

func Test42BackupServesOnlyWithoutAJournal(t *testing.T) {
	files := map[string]string{backupName: pairHeader + "CLEAN a 1 1\n", "a.0": "A", "a.1": "B", "b.0": "C", "b.1": "D"}
	equal(t, "alone", rigOf(t, pairs(), files).contents(), map[string][]string{"a": {"A", "B"}})
	files[journalName] = pairHeader + "CLEAN b 1 1\n"
	files[rebuildName] = pairHeader
	equal(t, "beside a journal", rigOf(t, pairs(), files).contents(), map[string][]string{"b": {"C", "D"}})
}

func Test43DirectoryDeletedWhileOpen(t *testing.T) {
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
		r.wantMiss("a")
		ok(t, r.Remove("b"))
		ok(t, r.Close())
		wantErr(t, errOf(r.fs.Stat(r.path)), fs.ErrNotExist)
	})
	t.Run("new entry", func(t *testing.T) {
		r := start(t)
		r.delete(".")
		r.put("c", "E", "F")
		equal(t, "size", r.Size(), 2)
		wantErr(t, errOf(Open(r.path, pairs())), ErrLocked)
		equal(t, "contents", r.afterKill().contents(), map[string][]string{"c": {"E", "F"}})
	})
	for name, c := range map[string]struct{ before, after, want []string }{
		"whole update":     {nil, []string{"X", "Y"}, []string{"X", "Y"}},
		"kept value lost":  {nil, []string{"-", "Y"}, nil},
		"draft lost":       {[]string{"X"}, []string{"-", "Y"}, nil},
		"all written lost": {[]string{"X", "Y"}, nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t)
			e := r.begin("a", c.before...)
			r.delete(".")
			ok(t, fill(e, c.after))
			ok(t, e.Commit())
			equal(t, "entry", r.reopen().contents()["a"], c.want)
		})
	}
}
