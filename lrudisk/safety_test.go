package lrudisk_test

import (
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
	"github.com/larder/larder/lrudisk/internal/index"
)

// Each test here shows that a fault of Java's DiskLruCache is absent.

func TestDeathDuringAnUpdateKeepsTheOldValues(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		ours := newRig(t, pairs())
		ours.put("k", "A", "B")
		javas := rigOf(t, pairs(), map[string]string{journalName: pairHeader + "CLEAN k 1 1\n", "k.0": "A", "k.1": "B"})
		for _, r := range []*rig{ours, javas} {
			r.begin("k", "C", "D")
			check.Equal(t, "contents", r.afterKill().contents(), map[string][]string{"k": {"A", "B"}})
			check.OK(t, r.ForceRebuild())
			next := r.afterKill()
			next.wantRecords("CLEAN k 1 1", "DIRTY k", "CLEAN k 1 1") // so Java keeps it too
			next.want("k", "A", "B")
		}
	})
}

func TestDeathBetweenRenamesFinishesTheCommit(t *testing.T) {
	// Old and new have one length and one checksum.
	sealed := func(s string) string {
		return string(binary.LittleEndian.AppendUint32([]byte(s), index.ExtendSum(0, []byte(s))))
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
	check.Equal(t, "images", len(images), 2)
	for _, dir := range images {
		check.Equal(t, "contents", openRig(t, dir, pairs()).contents(), map[string][]string{"k": {"C", sealed("D")}})
	}
}

func TestPowerLossServesNoTornOrMixedEntry(t *testing.T) {
	for _, content := range []string{"", "\x00\x00", "CC"} {
		r := newRig(t, pairs())
		r.put("k", "AA", "BB")
		check.OK(t, r.Close())
		r.write("k.0", content)
		check.Equal(t, "contents", r.reopen().contents(), nil, orEmpty)
	}
}

func TestChangedFileIsNotServed(t *testing.T) {
	r := rigOf(t, pairs(), map[string]string{journalName: pairHeader + "CLEAN k 1 1\n", "k.0": "A", "k.1": "longer"})
	r.wantMiss("k")
	r.put("k", "A", "B")
	r.write("k.1", "X")
	check.Is(t, errOf(r.hit("k").Bytes(1)), lrudisk.ErrCorrupt)
	r.wantMiss("k")
	r.put("k", "A", "B")
	r.want("k", "A", "B")
}

func TestBadJournalWipesNothing(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		good := pairHeader + "CLEAN k 1 1\n"
		for _, journal := range []string{"", "\x00\x00\x00\n", pairHeader[:30], good + "BOGUS\n"} {
			r := rigOf(t, pairs(), map[string]string{journalName: journal, backupName: good, "k.0": "A", "k.1": "B"})
			check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "B"}})

			check.OK(t, r.Close())
			r.fail(faultfs.Read, journalName)
			check.Is(t, errOf(lrudisk.OpenFS(r.fs, r.path, r.opts)), faultfs.ErrInjected)
			r.reopen().want("k", "A", "B")
		}
	})
}

func TestKillLosesNoUseOrRemoval(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		for _, key := range []string{"a", "b", "c"} {
			r.put(key, "1", "2")
		}
		check.OK(t, r.Remove("b"))
		r.hit("a")
		r = r.afterKill()
		r.wantKeys("c", "a")
		check.Equal(t, "size", r.Size(), 4)
	})
}

func TestOrphansAreSwept(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("a", "A", "B")
		r.delete(journalName)
		r.put("b", "C", "D")
		check.Equal(t, "journal lost while open", r.afterKill().contents(), map[string][]string{"a": {"A", "B"}, "b": {"C", "D"}})

		check.OK(t, r.Close())
		r.delete(journalName)
		r.reopen().wantFiles()
	})
}

func TestLeftoverDraftIsNotPublished(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		r.write("k.0.tmp", "leftover")
		r.write("k.1.tmp", "leftover")
		check.OK(t, r.begin("k", "C").Commit())
		r.want("k", "C", "B")

		e := r.begin("k")
		check.Must(e.Path(1))
		check.Is(t, e.Commit(), lrudisk.ErrIncomplete)
		r.want("k", "C", "B")
	})
}

func TestFailedFileOperationMixesNothing(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	for _, fault := range []struct {
		op   faultfs.Op
		name string
	}{{faultfs.Create, "k.1.tmp"}, {faultfs.Rename, "k.0.tmp"}} {
		r.fail(fault.op, fault.name)
		check.Is(t, r.Set("k", []byte("C"), []byte("D")), faultfs.ErrInjected)
		r.want("k", "A", "B")
	}

	// Past the first rename there is no way back, so the commit stands.
	r.fail(faultfs.Rename, "k.1.tmp")
	r.put("k", "E", "F")
	r.want("k", "E", "F")
	check.Is(t, errOf(r.Edit("k")), faultfs.ErrInjected)
	r.SuspectOrphans()
	check.Is(t, r.Flush(), faultfs.ErrInjected)
	check.OK(t, r.ForceRebuild())
	r.afterKill().want("k", "E", "F")

	r.fs.SetHook(nil)
	check.OK(t, r.begin("k", "G").Commit())
	check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"G", "F"}})
}

func TestWriterIsDeadAfterCommit(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "-", "B")
		w := check.Must(e.Writer(0))
		check.Must(io.WriteString(w, "A"))
		check.OK(t, e.Commit())
		check.Must(io.WriteString(w, "late"))
		check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"A", "B"}})
	})
}

func TestTrimEndsWhenAllIsBeingEdited(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(10))
		r.put("a", "12", "34")
		r.put("b", "12", "34")
		a := r.begin("a", "5")
		r.hit("b")
		check.OK(t, r.SetMaxBytes(3))
		r.wantKeys("a")
		check.OK(t, a.Commit())
		r.want("a", "5", "34")
	})
}

func TestSnapshotOfALoadedEntryGoesStale(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		r = r.reopen()
		s := r.hit("k")
		r.put("k", "C", "D")
		check.Is(t, errOf(s.Edit()), lrudisk.ErrStale)
	})
}

func TestSnapshotKeepsItsLengths(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.put("k", "A", "B")
		s := r.hit("k")
		r.put("k", "longer", "longer")
		check.Equal(t, "size", s.Size(0), 1)
	})
}

func TestFailedRebuildIsSurvived(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, op := range []faultfs.Op{faultfs.Create, faultfs.Write, faultfs.Sync, faultfs.Close, faultfs.Rename} {
			r := newRig(t, pairs())
			r.put("a", "A", "B")
			r.fail(op, rebuildName)
			for range minRedundant + 1 + 35_000*len(r.segments()) { // a packed journal may grow far longer
				check.OK(t, check.Must(r.Get("a")).Close())
			}
			check.Is(t, r.Flush(), faultfs.ErrInjected)
			r.WaitIdle() // the background's own attempt may come second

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
	})
}

func TestSecondCacheIsLockedOut(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		e := r.begin("k", "A", "B")
		check.Is(t, errOf(lrudisk.Open(r.path, pairs())), lrudisk.ErrLocked)
		if alias := filepath.Join(t.TempDir(), "alias"); os.Symlink(r.path, alias) == nil {
			check.Is(t, errOf(lrudisk.Open(alias, pairs())), lrudisk.ErrLocked)
		}
		check.OK(t, e.Commit())
		r.reopen().want("k", "A", "B")
	})
}
