package gocacheprog

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

func mustJoin(t *testing.T, dir string, grace time.Duration) *generation {
	t.Helper()
	g, err := join(vfs.OS, dir, grace)
	check.OK(t, err)
	return g
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestGenerationLastsWhileHeldAndForItsGrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		survives := func(g *generation, after time.Duration) bool {
			time.Sleep(after)
			check.OK(t, Sweep(dir))
			return exists(g.dir)
		}
		first := mustJoin(t, dir, time.Hour)
		time.Sleep(59 * time.Minute)
		second := mustJoin(t, dir, time.Hour)
		time.Sleep(time.Minute)
		next := mustJoin(t, dir, time.Hour)
		patient := mustJoin(t, dir, 100*time.Hour)
		if first.dir != second.dir || first.dir == next.dir {
			t.Fatalf("generations %s, %s and %s; want the first two alike", first.dir, second.dir, next.dir)
		}
		check.OK(t, first.leave())
		check.OK(t, next.leave())
		check.OK(t, patient.leave())

		if !survives(second, 24*time.Hour) {
			t.Error("swept while in use")
		}
		if exists(next.dir) {
			t.Error("an idle generation was kept for the sake of an older one")
		}
		check.OK(t, second.leave())
		if !survives(second, time.Hour-time.Second) {
			t.Error("swept within its grace period")
		}
		if survives(second, time.Second) {
			t.Error("kept after its grace period")
		}
		if !exists(patient.dir) || survives(patient, 75*time.Hour) {
			t.Error("a generation did not get its own grace period")
		}
		if left, err := os.ReadDir(generationsDir(dir)); len(left) > 0 || err != nil {
			t.Errorf("left %v, %v", left, err)
		}
	})
}

// Each side can lose the lock file between opening and locking it.
func TestJoinSurvivesASweepOfItsLockFile(t *testing.T) {
	beforeLock := func(dir string, do func()) *faultfs.FS {
		fsys, once := faultfs.New(dir), sync.OnceFunc(do)
		fsys.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Lock {
				once()
			}
			return nil
		})
		return fsys
	}
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		check.OK(t, mustJoin(t, dir, 0).leave())
		g, err := join(beforeLock(dir, func() { check.OK(t, Sweep(dir)) }), dir, 0)
		check.OK(t, err)
		check.OK(t, Sweep(dir))
		if !exists(g.dir) || !exists(g.dir+lockSuffix) {
			t.Error("joined a generation that had been swept")
		}
		check.OK(t, g.leave())

		check.OK(t, sweep(beforeLock(dir, func() {
			check.OK(t, Sweep(dir))
			g = mustJoin(t, dir, 0)
		}), dir))
		if !exists(g.dir) {
			t.Error("a late sweep removed a generation in use")
		}
		check.OK(t, g.leave())
	})
}

func TestInterruptedSweepIsFinishedLater(t *testing.T) {
	for n := 1; ; n++ {
		dir := t.TempDir()
		g := mustJoin(t, dir, 0)
		check.OK(t, os.WriteFile(filepath.Join(g.dir, "output"), nil, 0o444))
		check.OK(t, g.leave())
		fsys := faultfs.New(dir)
		reached := fsys.FailFrom(n)
		if err := sweep(fsys, dir); (err != nil) != reached() {
			t.Fatalf("call %d: fault reached: %t, error: %v", n, reached(), err)
		}
		check.OK(t, Sweep(dir))
		if left, _ := os.ReadDir(generationsDir(dir)); len(left) > 0 || fsys.OpenFiles() > 0 {
			t.Fatalf("call %d: left %v and %d open files", n, left, fsys.OpenFiles())
		}
		if !reached() {
			return
		}
	}
}

func TestSweepLeavesStrangers(t *testing.T) {
	dir := t.TempDir()
	check.OK(t, Sweep(dir))
	check.OK(t, mustJoin(t, dir, 0).leave())
	strangers := []string{"notes", "x.lock", ".lock", "x_0s"}
	for _, name := range strangers {
		check.OK(t, os.WriteFile(filepath.Join(generationsDir(dir), name), nil, 0o666))
	}
	check.OK(t, Sweep(dir))
	if left, _ := os.ReadDir(generationsDir(dir)); len(left) != len(strangers) {
		t.Errorf("left %v, want %q", left, strangers)
	}
}
