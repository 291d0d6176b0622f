package lrudisk_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/lrudisk"
	"github.com/larder/larder/lrudisk/internal/journal"
)

func needsDeletableDirectory(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the open lock file keeps the directory")
	}
}

// stall blocks the first op on a file with this name, until resume is called.
func stall(fsys *faultfs.FS, op faultfs.Op, name string) (stalled <-chan struct{}, resume func()) {
	first, reached, resumed := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	first <- struct{}{}
	fsys.SetHook(func(o faultfs.Op, path string) error {
		if o == op && filepath.Base(path) == name {
			select {
			case <-first:
				close(reached)
				<-resumed
			default:
			}
		}
		return nil
	})
	return reached, sync.OnceFunc(func() { close(resumed) })
}

func TestMistakenDirectoryLosesNothingElse(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		mine := []string{"notes.txt", "ls.2", "report.2024", "a.00", "a.+1", "a.-0", "A.0", "a.b.0", ".0", "a.0.bak", "a.tmp",
			"a.0.tmp.tmp", "journal.txt", "a b.0", "dir.0/inner.0", strings.Repeat("k", 121) + ".0"}
		files := map[string]string{"orphan.0": "", "orphan.1.tmp": ""}
		for _, name := range mine {
			files[name] = "mine"
		}
		r := rigOf(t, pairs(), files)
		r.put("k", "A", "B")
		check.OK(t, r.RemoveAll())
		check.OK(t, r.Close())
		opts := pairs()
		opts.AppVersion++
		r = openRig(t, r.path, opts)
		for _, name := range mine {
			check.Equal(t, name, r.file(name), "mine")
		}
		check.Equal(t, "number of files", len(r.files()), len(mine))
	})
}

func TestDraftIsNotWrittenThroughALink(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := rigOf(t, pairs(), map[string]string{"notes.txt": "mine"})
		if err := os.Symlink("notes.txt", filepath.Join(r.path, "k.0.tmp")); err != nil {
			t.Skip(err)
		}
		r.put("k", "A", "B")
		check.Equal(t, "target", r.file("notes.txt"), "mine")
	})
}

func TestFullDiskKeepsTheOldValues(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		step := int64(11)
		if isPacked(t) {
			step = 1500 // so that the larger values below fit at some point
		}
		for free := int64(0); free < 30*step; free += step {
			r := newRig(t, pairs())
			r.put("a", "A", "B")
			r.put("big", large("xx")+large("y"), "")
			r.fs.SetFree(free)
			want := []string{"A", "B"}
			for _, next := range [][]string{{text600("C")[:100], "D"}, {text600("E"), "F"}, {strings.Repeat("G", 20_000), "H"}} {
				if err := r.Set("a", toBytes(next)...); err == nil {
					want = next
				} else {
					check.Is(t, err, faultfs.ErrFull)
				}
				r.want("a", want...)
			}
			check.OK(t, r.Remove("big"))
			r.put("b", "G", "H")
			next := r.afterKill()
			check.Equal(t, "contents", next.contents(), map[string][]string{"a": want, "b": {"G", "H"}})
			check.Equal(t, "damaged lines", check.Must(journal.Replay(strings.NewReader(r.file(journalName)), journal.Config{AppVersion: 100, ValueCount: 2})).Damaged, 0)
		}
	})
}

func TestFullDiskAtOpenStillServes(t *testing.T) {
	dir := t.TempDir()
	writeFiles(t, dir, map[string]string{journalName: pairHeader + "CLEAN k 1 1\nREA", "k.0": "A", "k.1": "B"})
	fsys, opts := faultfs.New(dir), pairs()
	opts.Logger = quiet
	fsys.SetFree(0)
	r := &rig{check.Must(lrudisk.OpenFS(fsys, dir, opts)), t, dir, fsys, opts}
	r.want("k", "A", "B")
	check.Is(t, r.Set("n", nil, nil), faultfs.ErrFull)
	fsys.SetFree(-1)
	r.put("n", "C", "D")
	r.reopen().wantKeys("k", "n")
}

func TestUnwritableJournalKeepsNoBacklog(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	before := len(r.file(journalName))
	r.fs.SetFree(0)
	for range 200 {
		r.want("k", "A", "B")
		check.Is(t, errOf(r.Edit("k")), faultfs.ErrFull)
	}
	r.fs.SetFree(-1)
	check.OK(t, r.Flush())
	if n := len(r.file(journalName)) - before; n > 100 {
		t.Errorf("%d bytes were queued", n)
	}
}

func TestEditsStopWhileNothingCanBeDeleted(t *testing.T) {
	opts := limited(10)
	var warnings warntest.Log
	opts.Logger = warnings.Logger()
	r := newRig(t, opts)
	r.fail(faultfs.Remove, "*.0")
	var err error
	for i := 0; err == nil; i++ {
		err = r.Set(fmt.Sprint("k", i), []byte("12345"), nil)
		if i > 10 {
			t.Fatal("writers go on although nothing can be deleted")
		}
	}
	check.Is(t, err, faultfs.ErrInjected)
	check.Is(t, r.Flush(), faultfs.ErrInjected)
	if lines := warnings.Lines(); len(lines) != 1 || !strings.Contains(lines[0], "WARN") || !strings.Contains(lines[0], "cannot delete") {
		t.Errorf("got warnings %q, want one about deleting", lines)
	}

	r.fs.SetHook(nil)
	r.put("last", "12345", "")
	check.Equal(t, "entries", len(r.contents()), 2)
}

func TestUnreadableFileIsNotAMiss(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	for _, op := range []faultfs.Op{faultfs.Open, faultfs.Read} {
		r.fail(op, "k.1")
		check.Is(t, errOf(fetch(r.Cache, "k")), faultfs.ErrInjected)
	}
	r.fs.SetHook(nil)
	r.want("k", "A", "B")
	check.OK(t, r.Close())
	check.Equal(t, "open files", r.fs.OpenFiles(), 0)
}

func TestOversizedCacheOpensAtOnce(t *testing.T) {
	r := newRig(t, pairs())
	for i := range 50 {
		r.put(fmt.Sprint("k", i), "1", "2")
	}
	check.OK(t, r.Close())
	stalled, resume := stall(r.fs, faultfs.Remove, "k0.0")
	defer resume()
	c := check.Must(lrudisk.OpenFS(r.fs, r.path, lrudisk.Options{MaxBytes: 10, ValueCount: 2, AppVersion: 100, Logger: quiet}))
	<-stalled
	check.Equal(t, "entries while the trim waits", c.Len(), 49)
	resume()
	check.OK(t, c.Close())
	r.reopen().wantKeys("k45", "k46", "k47", "k48", "k49")
}

func TestWritersEvictWhenTheBackgroundLags(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, opts := range []lrudisk.Options{limited(32), {MaxBytes: 1 << 20, ValueCount: 2, MaxEntries: 16}} {
			r := newRig(t, opts)
			resume := r.PauseEviction()
			for i := range 100 {
				r.put(fmt.Sprint("k", i), "1", "2")
			}
			entries, files := r.Len(), len(r.files())
			resume()
			if isPacked(t) { // such a Set leaves nothing to the background
				check.Equal(t, "entries", entries, 16)
			} else {
				check.Equal(t, "entries", entries, 17)
				check.Equal(t, "files", files, 2*17)
			}
		}
	})
}

func TestCallsGoOnDuringARebuild(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, op := range []faultfs.Op{faultfs.Write, faultfs.Sync, faultfs.Rename} {
			files := map[string]string{journalName: pairHeader}
			for i := range 512 { // two of the rebuild's batches
				files[journalName] += fmt.Sprintf("CLEAN k%d 1 1\n", i)
			}
			for _, key := range []string{"k0", "k1", "k400"} {
				files[key+".0"], files[key+".1"] = "A", "B"
			}
			r := rigOf(t, pairs(), files)
			stalled, resume := stall(r.fs, op, rebuildName)
			done := make(chan error)
			go func() { done <- r.ForceRebuild() }()
			select {
			case <-stalled:
			case err := <-done:
				t.Fatalf("the rebuild ended with %v and no %s", err, op)
			}
			r.want("k0", "A", "B")
			r.want("k400", "A", "B")
			if op != faultfs.Rename { // writers do wait for the switch
				check.OK(t, r.Remove("k255"))
				check.OK(t, r.Remove("k500"))
				r.put("k1", "CC", "DD")
				r.put("new", "E", "F")
			}
			resume()
			check.OK(t, <-done)
			next := r.afterKill()
			next.wantKeys(slices.Collect(r.Keys())...)
			check.Equal(t, "size", next.Size(), r.Size())
		}
	})
}

func TestIdleCacheHasNoGoroutine(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		dir := t.TempDir()
		var c *lrudisk.Cache
		// The bubble does not end until its goroutines have.
		synctest.Test(t, func(t *testing.T) {
			c = check.Must(lrudisk.OpenFS(faultfs.New(dir), dir, inMode(t, lrudisk.Options{MaxBytes: 100})))
			for i := range 30 {
				check.OK(t, c.Set(fmt.Sprint("k", i), []byte("1234")))
			}
			synctest.Wait()
			check.Equal(t, "size", c.Size(), 100)
		})
		check.OK(t, c.Abandon())
	})
}

func TestOversizedDownloadGoesOnWithoutTheDisk(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, limited(100))
		e := r.begin("k", "head")
		body := strings.Repeat("x", 1000)
		var client strings.Builder
		tee := io.TeeReader(strings.NewReader(body), check.Must(e.Writer(1)))
		check.Must(io.CopyBuffer(struct{ io.Writer }{&client}, tee, make([]byte, 60)))
		check.Equal(t, "download", client.String(), body)
		r.wantFiles()
		check.Is(t, e.Commit(), lrudisk.ErrTooLarge)
	})
}

func TestSyncCoversTheDirectoriesThatOpenMakes(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		top := t.TempDir()
		fsys, synced := faultfs.New(top), make(map[string]bool)
		fsys.SetHook(func(op faultfs.Op, path string) error {
			if op == faultfs.SyncDir {
				synced[path] = true
			}
			return nil
		})
		dir := filepath.Join(top, "a", "b")
		c := check.Must(lrudisk.OpenFS(fsys, dir, inMode(t, lrudisk.Options{MaxBytes: 10, Sync: true})))
		check.OK(t, c.Set("k", nil))
		check.Equal(t, "synced", synced, map[string]bool{top: true, filepath.Dir(dir): true, dir: true})
		check.OK(t, c.Close())
	})
}

func TestAnotherVersionOpensAtOnce(t *testing.T) {
	r := newRig(t, pairs())
	r.put("k", "A", "B")
	check.OK(t, r.Close())
	opts := pairs()
	opts.AppVersion++
	synctest.Test(t, func(t *testing.T) { // so that an Open that waits fails as a deadlock
		stalled, resume := stall(r.fs, faultfs.Remove, "k.0")
		c := check.Must(lrudisk.OpenFS(r.fs, r.path, opts))
		<-stalled
		resume()
		check.OK(t, c.Close())
	})
	r.wantFiles()
}

func TestRefusedEditDoesNotVisitEveryEntry(t *testing.T) {
	files := map[string]string{journalName: pairHeader + "torn\n"}
	for i := range 30 {
		files[journalName] += fmt.Sprintf("CLEAN k%d 0 0\n", i)
	}
	dir, opts := t.TempDir(), pairs()
	writeFiles(t, dir, files)
	fsys := faultfs.New(dir)
	fsys.SetFree(0)
	opts.Logger = quiet
	c := check.Must(lrudisk.OpenFS(fsys, dir, opts))
	defer func() { _ = c.Close() }() // the disk is still full
	calls := fsys.Calls()
	check.Is(t, c.Set("new", nil, nil), faultfs.ErrFull)
	if n := fsys.Calls() - calls; n >= 30 {
		t.Errorf("%d calls for one refused Set", n)
	}
}
