package lrudisk_test

import (
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

// The tests here and in behaviour_lifecycle_test.go go through what
// Java's DiskLruCache does. Where this package differs, the test says so.

func TestNewCacheHasOnlyAHeader(t *testing.T) {
	r := openRig(t, filepath.Join(t.TempDir(), "not", "yet"), pairs())
	check.OK(t, r.Close())
	check.Equal(t, "journal", r.file(journalName), pairHeader)
	r.wantFiles()
}

func TestKeysAreValidated(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for limit, pattern := range map[int]string{64: "[a-z0-9_-]{1,64}", 120: "[a-z0-9_-]{1,120}"} {
			opts := pairs()
			opts.LongKeys = limit == 120
			r := newRig(t, opts)
			for _, key := range []string{"", "a b", "a\r", "a\n", "a/b", "..", "A", "snow☃", strings.Repeat("k", limit+1)} {
				for _, err := range []error{errOf(r.Get(key)), errOf(r.Edit(key)), r.Remove(key), r.Set(key, nil, nil)} {
					check.Is(t, err, lrudisk.ErrInvalid)
					check.Is(t, err, fs.ErrInvalid)
					if text := err.Error(); !strings.Contains(text, pattern) || !strings.Contains(text, strings.TrimSpace(key)) {
						t.Errorf("%q does not show the pattern and the key %q", text, key)
					}
				}
			}
			for _, key := range []string{"-20384573948576", "journal", strings.Repeat("k", limit), lrudisk.Key("https://example.com/?q=☃")} {
				r.put(key, "a", "b")
				r.want(key, "a", "b")
			}
		}
	})
}

func TestValuesAndLengthsComeBack(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.OK(t, r.begin("k", "ABC", "DE").Commit())
		for range 2 {
			r.want("k", "ABC", "DE")
			s := r.hit("k")
			check.Equal(t, "sizes", []int64{s.Size(0), s.Size(1)}, []int64{3, 2})
			r = r.reopen()
		}
	})
}

func TestCommitNeedsNoClose(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.OK(t, r.begin("k", "A", "B").Commit())
		r.afterKill().want("k", "A", "B")
	})
}

func TestValuesAreRawBytesAndMayBeEmpty(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "", "é☃\xff\x00")
		r.reopen().want("k", "", "é☃\xff\x00")
		if !isPacked(t) {
			check.Equal(t, "file", r.file("k.1"), "é☃\xff\x00")
		}
	})
}

func TestDirtyIsWrittenBeforeEditReturns(t *testing.T) {
	r := newRig(t, pairs())
	r.begin("k")
	r.wantRecords("DIRTY k")
}

func TestOneEditorAKey(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k")
		check.Is(t, errOf(r.Edit("k")), lrudisk.ErrBusy)
		check.Is(t, r.Set("k", nil, nil), lrudisk.ErrBusy)
		r.begin("other")
		check.OK(t, e.Abort())
		r.begin("k")
	})
}

func TestCommitRenamesInOrderThenWritesClean(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k")
	check.OK(t, e.Set(1, []byte("C")))
	check.OK(t, e.Set(0, []byte("AB")))
	var renamed []string
	r.fs.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Rename {
			r.wantRecords("DIRTY k")
			renamed = append(renamed, filepath.Base(path))
		}
		return nil
	})
	check.OK(t, e.Commit())
	check.Equal(t, "renames", renamed, []string{"k.0.tmp", "k.1.tmp"})
	r.wantRecords("DIRTY k", "CLEAN k 2 1")
}

func TestAbortOfAFirstEditLeavesNothing(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, values := range [][]string{{}, {"A"}, {"A", "B"}} {
			r := newRig(t, pairs())
			check.OK(t, r.begin("k", values...).Abort())
			r.wantRecords("DIRTY k", "REMOVE k")
			r.wantFiles()
			r.wantMiss("k")
		}
	})
}

func TestAbortOfAnUpdateKeepsTheOldValues(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "BB")
		check.OK(t, r.begin("k", "CCC", "DDDD").Abort())
		r.wantRecords("DIRTY k", "CLEAN k 1 2", "DIRTY k", "CLEAN k 1 2")
		r.wantFiles("k.0", "k.1")
		r.reopen().want("k", "A", "BB")
	})
}

func TestFirstCommitNeedsEveryValue(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.Is(t, r.begin("k", "-", "B").Commit(), lrudisk.ErrIncomplete)
		r.wantFiles()
		r.wantMiss("k")
		check.OK(t, r.begin("k", "C", "D").Commit())
		r.want("k", "C", "D")
	})
}

// Java aborts silently.
func TestFirstCommitOfAVanishedFileIsIncomplete(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	r.delete("k.1.tmp")
	check.Is(t, e.Commit(), lrudisk.ErrIncomplete)
	r.wantFiles()
	r.wantMiss("k")
}

func TestUpdateKeepsWhatItDoesNotWrite(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		check.OK(t, r.begin("k", "-", "CC").Commit())
		r.want("k", "A", "CC")
		check.OK(t, r.begin("k").Commit())
		r.reopen().want("k", "A", "CC")
	})
}

func TestEditorReadsTheLastCommit(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "A", "B")
		check.Is(t, errOf(e.Bytes(0)), lrudisk.ErrNotFound)
		check.OK(t, e.Commit())
		check.Equal(t, "value", string(check.Must(r.begin("k", "C", "D").Bytes(1))), "B")
	})
}

// Java's abort fails too.
func TestEndedEditorRefusesAllButAbort(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, end := range []func(*lrudisk.Editor) error{(*lrudisk.Editor).Commit, (*lrudisk.Editor).Abort} {
			e := newRig(t, pairs()).begin("k", "A", "B")
			check.OK(t, end(e))
			for _, err := range []error{errOf(e.Bytes(0)), errOf(e.Writer(0)), errOf(e.Path(0)), e.Set(0, nil), e.Commit()} {
				check.Is(t, err, lrudisk.ErrClosed)
			}
			check.OK(t, e.Abort())
		}
	})
}

func TestWritingAgainTruncates(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "-", "B")
		first := check.Must(e.Writer(0))
		check.Must(io.WriteString(first, "a long value"))
		check.Must(io.WriteString(check.Must(e.Writer(0)), "short"))
		check.Must(io.WriteString(first, "from a dead writer"))
		for _, i := range []int{-1, 2} {
			for _, err := range []error{errOf(e.Bytes(i)), errOf(e.Writer(i)), errOf(e.Path(i)), e.Set(i, nil)} {
				check.Is(t, err, lrudisk.ErrInvalid)
			}
		}
		check.OK(t, e.Commit())
		r.want("k", "short", "B")
	})
}

// Java hides the error from commit as well, and removes the old entry.
func TestWriteErrorSurfacesInCommit(t *testing.T) {
	for _, op := range []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Close} {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		e := r.begin("k", "C")
		r.fail(op, "k.1.tmp")
		w := check.Must(e.Writer(1))
		for range 2 {
			check.Equal(t, "bytes taken", check.Must(io.WriteString(w, "DD")), 2)
		}
		check.Is(t, e.Commit(), faultfs.ErrInjected)
		r.wantFiles("k.0", "k.1")
		r.reopen().want("k", "A", "B")
	}
}

func TestAbortAfterCommitDoesNothing(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "A", "B")
		check.OK(t, e.Commit())
		next := r.begin("k", "C", "D")
		check.OK(t, e.Abort())
		r.want("k", "A", "B")
		check.OK(t, next.Commit())
		r.want("k", "C", "D")
	})
}

func TestGetDoesNotSeeAnEdit(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "A", "B")
		r.wantMiss("k")
		r.wantRecords("DIRTY k")
		check.OK(t, e.Commit())
		r.begin("k", "C", "D")
		r.want("k", "A", "B")
	})
}

func TestHitWritesRead(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "AB", "C")
	r.hit("k")
	r.wantRecords("DIRTY k", "CLEAN k 2 1", "READ k")
}

func TestSnapshotKeepsItsBytes(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "AAaa", "BBbb")
		s := r.hit("k")
		check.Must(io.ReadFull(s.Reader(0), make([]byte, 2)))
		r.put("k", "CCcc", "DDdd")
		r.want("k", "CCcc", "DDdd")
		check.OK(t, r.Remove("k"))
		check.OK(t, r.Close())
		check.Equal(t, "the rest", check.Must(readSnapshot(s)), []string{"aa", "BBbb"})
	})
}

func TestSnapshotHasOneStreamAValue(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		s := r.hit("k")
		if first := s.Reader(0); first != s.Reader(0) || first == s.Reader(1) {
			t.Error("streams are not one for each value")
		}
	})
}

// Java keeps the entry, and goes on counting it.
func TestMissingFileDropsTheEntry(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.delete("k.1")
	r.wantMiss("k")
	r.wantFiles()
	check.Equal(t, "stats", r.Stats(), lrudisk.Stats{Misses: 1, Commits: 1, Dropped: 1, MaxBytes: 1 << 20})
	r.reopen().wantKeys()
}

func TestSnapshotEditsAnUnchangedEntry(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		s := r.hit("k")
		check.OK(t, r.begin("k", "C", "D").Abort())
		e := check.Must(s.Edit())
		check.OK(t, e.Set(1, []byte("E")))
		check.OK(t, e.Commit())
		r.want("k", "A", "E")
	})
}

func TestSnapshotCannotEditAChangedEntry(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		evict := func(r *rig) { r.put("big", "12345", "12345"); r.wantKeys("big") }
		for _, c := range []struct {
			change func(*rig)
			want   error
		}{
			{func(r *rig) { r.put("k", "A", "B") }, lrudisk.ErrStale},
			{evict, lrudisk.ErrStale},
			{func(r *rig) { evict(r); r.put("k", "A", "B") }, lrudisk.ErrStale},
			{func(r *rig) { r.begin("k") }, lrudisk.ErrBusy},
		} {
			r := newRig(t, limited(10))
			r.put("k", "A", "B")
			s := r.hit("k")
			c.change(r)
			check.Is(t, errOf(s.Edit()), c.want)
		}
	})
}

func TestRemoveDeletesTheFilesAtOnce(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		check.OK(t, r.Remove("k"))
		r.wantFiles()
		r.wantRecords("DIRTY k", "CLEAN k 1 1", "REMOVE k")
	})
}

// Java refuses to remove an entry that is being edited.
func TestRemoveAlwaysWins(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		check.OK(t, r.Remove("absent"))
		r.put("k", "A", "B")
		r.delete("k.0")
		check.OK(t, r.Remove("k"))

		r.put("old", "A", "B")
		for _, key := range []string{"old", "new"} {
			e := r.begin(key, "C", "D")
			check.OK(t, r.Remove(key))
			r.wantMiss(key)
			check.Is(t, errOf(r.Edit(key)), lrudisk.ErrBusy)
			check.Is(t, e.Commit(), lrudisk.ErrStale)
		}
		r.wantFiles()
		r.reopen().wantKeys()
	})
}
