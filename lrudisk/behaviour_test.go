package lrudisk

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/internal/vfs/faultfs"
)

// The numbered tests here and in behaviour_lifecycle_test.go go through what
// Java's DiskLruCache does. Where this package differs, the test says so.

func Test01NewCacheHasOnlyAHeader(t *testing.T) {
	r := openRig(t, filepath.Join(t.TempDir(), "not", "yet"), pairs())
	ok(t, r.Close())
	equal(t, "journal", r.file(journalName), pairHeader)
	r.wantFiles()
}

func Test02KeysAreValidated(t *testing.T) {
	for limit, pattern := range map[int]string{64: "[a-z0-9_-]{1,64}", 120: "[a-z0-9_-]{1,120}"} {
		opts := pairs()
		opts.LongKeys = limit == 120
		r := newRig(t, opts)
		for _, key := range []string{"", "a b", "a\r", "a\n", "a/b", "..", "A", "snow☃", strings.Repeat("k", limit+1)} {
			for _, err := range []error{errOf(r.Get(key)), errOf(r.Edit(key)), r.Remove(key), r.Set(key, nil, nil)} {
				wantErr(t, err, ErrInvalid)
				wantErr(t, err, fs.ErrInvalid)
				if text := err.Error(); !strings.Contains(text, pattern) || !strings.Contains(text, strings.TrimSpace(key)) {
					t.Errorf("%q does not show the pattern and the key %q", text, key)
				}
			}
		}
		for _, key := range []string{"-20384573948576", "journal", strings.Repeat("k", limit), Key("https://example.com/?q=☃")} {
			r.put(key, "a", "b")
			r.want(key, "a", "b")
		}
	}
}

func Test03ValuesAndLengthsComeBack(t *testing.T) {
	r := newRig(t, pairs())
	ok(t, r.begin("k", "ABC", "DE").Commit())
	for range 2 {
		r.want("k", "ABC", "DE")
		s := r.hit("k")
		equal(t, "sizes", []int64{s.Size(0), s.Size(1)}, []int64{3, 2})
		r = r.reopen()
	}
}

func Test04CommitNeedsNoClose(t *testing.T) {
	r := newRig(t, pairs())
	ok(t, r.begin("k", "A", "B").Commit())
	r.afterKill().want("k", "A", "B")
}

func Test05ValuesAreRawBytesAndMayBeEmpty(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "", "é☃\xff\x00")
	r.reopen().want("k", "", "é☃\xff\x00")
	equal(t, "file", r.file("k.1"), "é☃\xff\x00")
}

func Test06DirtyIsWrittenBeforeEditReturns(t *testing.T) {
	r := newRig(t, pairs())
	r.begin("k")
	r.wantRecords("DIRTY k")
}

func Test07OneEditorAKey(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k")
	wantErr(t, errOf(r.Edit("k")), ErrBusy)
	wantErr(t, r.Set("k", nil, nil), ErrBusy)
	r.begin("other")
	ok(t, e.Abort())
	r.begin("k")
}

func Test08CommitRenamesInOrderThenWritesClean(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k")
	ok(t, e.Set(1, []byte("C")))
	ok(t, e.Set(0, []byte("AB")))
	var renamed []string
	r.fs.SetHook(func(op faultfs.Op, path string) error {
		if op == faultfs.Rename {
			r.wantRecords("DIRTY k")
			renamed = append(renamed, filepath.Base(path))
		}
		return nil
	})
	ok(t, e.Commit())
	equal(t, "renames", renamed, []string{"k.0.tmp", "k.1.tmp"})
	r.wantRecords("DIRTY k", "CLEAN k 2 1")
}

func Test09AbortOfAFirstEditLeavesNothing(t *testing.T) {
	for _, values := range [][]string{{}, {"A"}, {"A", "B"}} {
		r := newRig(t, pairs())
		ok(t, r.begin("k", values...).Abort())
		r.wantRecords("DIRTY k", "REMOVE k")
		r.wantFiles()
		r.wantMiss("k")
	}
}

func Test10AbortOfAnUpdateKeepsTheOldValues(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "BB")
	ok(t, r.begin("k", "CCC", "DDDD").Abort())
	r.wantRecords("DIRTY k", "CLEAN k 1 2", "DIRTY k", "CLEAN k 1 2")
	r.wantFiles("k.0", "k.1")
	r.reopen().want("k", "A", "BB")
}

func Test11FirstCommitNeedsEveryValue(t *testing.T) {
	r := newRig(t, pairs())
	wantErr(t, r.begin("k", "-", "B").Commit(), ErrIncomplete)
	r.wantFiles()
	r.wantMiss("k")
	ok(t, r.begin("k", "C", "D").Commit())
	r.want("k", "C", "D")
}

// Java aborts silently.
func Test12FirstCommitOfAVanishedFileIsIncomplete(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	r.delete("k.1.tmp")
	wantErr(t, e.Commit(), ErrIncomplete)
	r.wantFiles()
	r.wantMiss("k")
}

func Test13UpdateKeepsWhatItDoesNotWrite(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	ok(t, r.begin("k", "-", "CC").Commit())
	r.want("k", "A", "CC")
	ok(t, r.begin("k").Commit())
	r.reopen().want("k", "A", "CC")
}

func Test14EditorReadsTheLastCommit(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	wantErr(t, errOf(e.Bytes(0)), ErrNotFound)
	ok(t, e.Commit())
	equal(t, "value", string(must(r.begin("k", "C", "D").Bytes(1))), "B")
}

// Java's abort fails too.
func Test15EndedEditorRefusesAllButAbort(t *testing.T) {
	for _, end := range []func(*Editor) error{(*Editor).Commit, (*Editor).Abort} {
		e := newRig(t, pairs()).begin("k", "A", "B")
		ok(t, end(e))
		for _, err := range []error{errOf(e.Bytes(0)), errOf(e.Writer(0)), errOf(e.Path(0)), e.Set(0, nil), e.Commit()} {
			wantErr(t, err, ErrClosed)
		}
		ok(t, e.Abort())
	}
}

func Test16WritingAgainTruncates(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "-", "B")
	first := must(e.Writer(0))
	must(io.WriteString(first, "a long value"))
	must(io.WriteString(must(e.Writer(0)), "short"))
	must(io.WriteString(first, "from a dead writer"))
	for _, i := range []int{-1, 2} {
		for _, err := range []error{errOf(e.Bytes(i)), errOf(e.Writer(i)), errOf(e.Path(i)), e.Set(i, nil)} {
			wantErr(t, err, ErrInvalid)
		}
	}
	ok(t, e.Commit())
	r.want("k", "short", "B")
}

// Java hides the error from commit as well, and removes the old entry.
func Test17WriteErrorSurfacesInCommit(t *testing.T) {
	for _, op := range []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Close} {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		e := r.begin("k", "C")
		r.fail(op, "k.1.tmp")
		w := must(e.Writer(1))
		for range 2 {
			equal(t, "bytes taken", must(io.WriteString(w, "DD")), 2)
		}
		wantErr(t, e.Commit(), faultfs.ErrInjected)
		r.wantFiles("k.0", "k.1")
		r.reopen().want("k", "A", "B")
	}
}

func Test18AbortAfterCommitDoesNothing(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	ok(t, e.Commit())
	next := r.begin("k", "C", "D")
	ok(t, e.Abort())
	r.want("k", "A", "B")
	ok(t, next.Commit())
	r.want("k", "C", "D")
}

func Test19GetDoesNotSeeAnEdit(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	r.wantMiss("k")
	r.wantRecords("DIRTY k")
	ok(t, e.Commit())
	r.begin("k", "C", "D")
	r.want("k", "A", "B")
}

func Test20HitWritesRead(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "AB", "C")
	r.hit("k")
	r.wantRecords("DIRTY k", "CLEAN k 2 1", "READ k")
}

func Test21SnapshotKeepsItsBytes(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "AAaa", "BBbb")
	s := r.hit("k")
	must(io.ReadFull(s.Reader(0), make([]byte, 2)))
	r.put("k", "CCcc", "DDdd")
	r.want("k", "CCcc", "DDdd")
	ok(t, r.Remove("k"))
	ok(t, r.Close())
	equal(t, "the rest", must(readSnapshot(s)), []string{"aa", "BBbb"})
}

func Test22SnapshotHasOneStreamAValue(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	s := r.hit("k")
	if first := s.Reader(0); first != s.Reader(0) || first == s.Reader(1) {
		t.Error("streams are not one for each value")
	}
}

// Java keeps the entry, and goes on counting it.
func Test23MissingFileDropsTheEntry(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.delete("k.1")
	r.wantMiss("k")
	r.wantFiles()
	equal(t, "stats", r.Stats(), Stats{Misses: 1, Commits: 1, Dropped: 1, MaxBytes: 1 << 20})
	r.reopen().wantKeys()
}

func Test24SnapshotEditsAnUnchangedEntry(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	s := r.hit("k")
	ok(t, r.begin("k", "C", "D").Abort())
	e := must(s.Edit())
	ok(t, e.Set(1, []byte("E")))
	ok(t, e.Commit())
	r.want("k", "A", "E")
}

func Test25SnapshotCannotEditAChangedEntry(t *testing.T) {
	evict := func(r *rig) { r.put("big", "12345", "12345"); r.wantKeys("big") }
	for _, c := range []struct {
		change func(*rig)
		want   error
	}{
		{func(r *rig) { r.put("k", "A", "B") }, ErrStale},
		{evict, ErrStale},
		{func(r *rig) { evict(r); r.put("k", "A", "B") }, ErrStale},
		{func(r *rig) { r.begin("k") }, ErrBusy},
	} {
		r := newRig(t, limited(10))
		r.put("k", "A", "B")
		s := r.hit("k")
		c.change(r)
		wantErr(t, errOf(s.Edit()), c.want)
	}
}

func Test26RemoveDeletesTheFilesAtOnce(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	ok(t, r.Remove("k"))
	r.wantFiles()
	r.wantRecords("DIRTY k", "CLEAN k 1 1", "REMOVE k")
}

// Java refuses to remove an entry that is being edited.
func Test27RemoveAlwaysWins(t *testing.T) {
	r := newRig(t, pairs())
	ok(t, r.Remove("absent"))
	r.put("k", "A", "B")
	ok(t, os.Remove(filepath.Join(r.path, "k.0")))
	ok(t, r.Remove("k"))

	r.put("old", "A", "B")
	for _, key := range []string{"old", "new"} {
		e := r.begin(key, "C", "D")
		ok(t, r.Remove(key))
		r.wantMiss(key)
		wantErr(t, errOf(r.Edit(key)), ErrBusy)
		wantErr(t, e.Commit(), ErrStale)
	}
	r.wantFiles()
	r.reopen().wantKeys()
}
