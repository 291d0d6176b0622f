package lrudisk

import (
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/internal/vfs/faultfs"
)

// Each test here shows that a fault of Java's DiskLruCache is absent.

func TestHole01DeathDuringAnUpdateKeepsTheOldValues(t *testing.T) {
	ours := newRig(t, pairs())
	ours.put("k", "A", "B")
	javas := rigOf(t, pairs(), map[string]string{journalName: pairHeader + "CLEAN k 1 1\n", "k.0": "A", "k.1": "B"})
	for _, r := range []*rig{ours, javas} {
		r.begin("k", "C", "D")
		equal(t, "contents", r.afterKill().contents(), map[string][]string{"k": {"A", "B"}})
		ok(t, forceRebuild(r.Cache))
		next := r.afterKill()
		next.wantRecords("CLEAN k 1 1", "DIRTY k", "CLEAN k 1 1") // so Java keeps it too
		next.want("k", "A", "B")
	}
}

func TestHole02DeathBetweenRenamesFinishesTheCommit(t *testing.T) {
	// Old and new have one length and one checksum.
	sealed := func(s string) string {
		return string(binary.LittleEndian.AppendUint32([]byte(s), extendSum(0, []byte(s))))
	}
	r := newRig(t, pairs())
	r.put("k", "A", sealed("B"))
	var images []string
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Rename {
			images = append(images, copyDir(t, r.path))
		}
		return nil
	})
	r.put("k", "C", sealed("D"))
	equal(t, "images", len(images), 2)
	for _, dir := range images {
		equal(t, "contents", openRig(t, dir, pairs()).contents(), map[string][]string{"k": {"C", sealed("D")}})
	}
}

func TestHole03PowerLossServesNoTornOrMixedEntry(t *testing.T) {
	for _, content := range []string{"", "\x00\x00", "CC"} {
		r := newRig(t, pairs())
		r.put("k", "AA", "BB")
		ok(t, r.Close())
		r.write("k.0", content)
		equal(t, "contents", r.reopen().contents(), nil)
	}
}

func TestHole04ChangedFileIsNotServed(t *testing.T) {
	r := rigOf(t, pairs(), map[string]string{journalName: pairHeader + "CLEAN k 1 1\n", "k.0": "A", "k.1": "longer"})
	r.wantMiss("k")
	r.put("k", "A", "B")
	r.write("k.1", "X")
	wantErr(t, errOf(r.hit("k").Bytes(1)), ErrCorrupt)
	r.wantMiss("k")
	r.put("k", "A", "B")
	r.want("k", "A", "B")
}

func TestHole05BadJournalWipesNothing(t *testing.T) {
	good := pairHeader + "CLEAN k 1 1\n"
	for _, journal := range []string{"", "\x00\x00\x00\n", pairHeader[:30], good + "BOGUS\n"} {
		r := rigOf(t, pairs(), map[string]string{journalName: journal, backupName: good, "k.0": "A", "k.1": "B"})
		equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "B"}})

		ok(t, r.Close())
		r.fail(faultfs.Read, journalName)
		wantErr(t, errOf(open(r.fs, r.path, r.opts)), faultfs.ErrInjected)
		r.reopen().want("k", "A", "B")
	}
}

func TestHole06KillLosesNoUseOrRemoval(t *testing.T) {
	r := newRig(t, pairs())
	for _, key := range []string{"a", "b", "c"} {
		r.put(key, "1", "2")
	}
	ok(t, r.Remove("b"))
	r.hit("a")
	r = r.afterKill()
	r.wantKeys("c", "a")
	equal(t, "size", r.Size(), 4)
}

func TestHole07OrphansAreSwept(t *testing.T) {
	r := newRig(t, pairs())
	r.put("a", "A", "B")
	r.delete(journalName)
	r.put("b", "C", "D")
	equal(t, "journal lost while open", r.afterKill().contents(), map[string][]string{"a": {"A", "B"}, "b": {"C", "D"}})

	ok(t, r.Close())
	r.delete(journalName)
	r.reopen().wantFiles()
}

func TestHole08LeftoverDraftIsNotPublished(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r.write("k.0.tmp", "leftover")
	r.write("k.1.tmp", "leftover")
	ok(t, r.begin("k", "C").Commit())
	r.want("k", "C", "B")

	e := r.begin("k")
	must(e.Path(1))
	wantErr(t, e.Commit(), ErrIncomplete)
	r.want("k", "C", "B")
}

func TestHole09FailedFileOperationMixesNothing(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	for _, fault := range []struct {
		op   faultfs.Op
		name string
	}{{faultfs.Create, "k.1.tmp"}, {faultfs.Rename, "k.0.tmp"}} {
		r.fail(fault.op, fault.name)
		wantErr(t, r.Set("k", []byte("C"), []byte("D")), faultfs.ErrInjected)
		r.want("k", "A", "B")
	}

	// Past the first rename there is no way back, so the commit stands.
	r.fail(faultfs.Rename, "k.1.tmp")
	r.put("k", "E", "F")
	r.want("k", "E", "F")
	wantErr(t, errOf(r.Edit("k")), faultfs.ErrInjected)
	r.suspectLitter(0)
	wantErr(t, r.Flush(), faultfs.ErrInjected)
	ok(t, forceRebuild(r.Cache))
	r.afterKill().want("k", "E", "F")

	r.fs.SetHook(nil)
	ok(t, r.begin("k", "G").Commit())
	equal(t, "contents", r.contents(), map[string][]string{"k": {"G", "F"}})
}

func TestHole10WriterIsDeadAfterCommit(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "-", "B")
	w := must(e.Writer(0))
	must(io.WriteString(w, "A"))
	ok(t, e.Commit())
	must(io.WriteString(w, "late"))
	equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "B"}})
}

func TestHole11TrimEndsWhenAllIsBeingEdited(t *testing.T) {
	r := newRig(t, limited(10))
	r.put("a", "12", "34")
	r.put("b", "12", "34")
	a := r.begin("a", "5")
	r.hit("b")
	ok(t, r.SetMaxBytes(3))
	r.wantKeys("a")
	ok(t, a.Commit())
	r.want("a", "5", "34")
}

func TestHole12SnapshotOfALoadedEntryGoesStale(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	r = r.reopen()
	s := r.hit("k")
	r.put("k", "C", "D")
	wantErr(t, errOf(s.Edit()), ErrStale)
}

func TestHole13SnapshotKeepsItsLengths(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	s := r.hit("k")
	r.put("k", "longer", "longer")
	equal(t, "size", s.Size(0), 1)
}

func TestHole14FailedRebuildIsSurvived(t *testing.T) {
	for _, op := range []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Sync, faultfs.Close, faultfs.Rename} {
		r := newRig(t, pairs())
		r.put("a", "A", "B")
		r.fail(op, rebuildName)
		r.mu.Lock()
		r.backlog.records += minRedundant
		r.mu.Unlock()
		r.hit("a")
		wantErr(t, r.Flush(), faultfs.ErrInjected)
		r.calls.Wait() // the background's own attempt may come second

		calls := r.fs.Calls()
		for range 20 {
			r.hit("a")
		}
		if n := r.fs.Calls() - calls; n > 20*5+15 {
			t.Errorf("%d calls for 20 Gets: the rebuild is being retried at each", n)
		}
		r.put("b", "C", "D")
		r.fs.SetHook(nil)
		r.wantKeys("a", "b")
		r.wantRecords("CLEAN a 1 1", "CLEAN b 1 1")
	}
}

func TestHole15SecondCacheIsLockedOut(t *testing.T) {
	r := newRig(t, pairs())
	e := r.begin("k", "A", "B")
	wantErr(t, errOf(Open(r.path, pairs())), ErrLocked)
	if alias := filepath.Join(t.TempDir(), "alias"); os.Symlink(r.path, alias) == nil {
		wantErr(t, errOf(Open(alias, pairs())), ErrLocked)
	}
	ok(t, e.Commit())
	r.reopen().want("k", "A", "B")
}
