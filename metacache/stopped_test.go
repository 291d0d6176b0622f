package metacache

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/vfs/faultfs"
)

// holdLocks stands in for a process that is stopped while it holds these locks.
func holdLocks(t *testing.T, dir string, names ...string) (release func()) {
	var held []vfs.File
	for _, name := range names {
		f := check.Must(vfs.Open(vfs.OS, inDotFolder(dir, name)[0]))
		check.OK(t, f.Lock(vfs.Exclusive))
		held = append(held, f)
	}
	release = sync.OnceFunc(func() {
		for _, f := range held {
			check.OK(t, errors.Join(f.Unlock(), f.Close()))
		}
	})
	t.Cleanup(release)
	return release
}

func inDotFolder(dir, pattern string) []string {
	return check.Must(filepath.Glob(filepath.Join(dir, "test", ".*", pattern)))
}

// stoppedCalls are calls that need the locks. Each keeps want up to date.
var stoppedCalls = map[string]func(c testCache[int, string], want map[int]string){
	"Set": func(c testCache[int, string], want map[int]string) {
		for key := 100; key < 110; key++ {
			want[key] = bulky(key)
			c.Set(key, want[key])
		}
	},
	"GetOrLoad": func(c testCache[int, string], want map[int]string) {
		for key := 200; key < 210; key++ {
			want[key] = check.Must(c.GetOrLoad(c.t.Context(), key, func(context.Context) (string, error) { return bulky(key), nil }))
		}
	},
	"Flush": func(c testCache[int, string], _ map[int]string) { check.OK(c.t, c.Flush()) },
	"Clear": func(c testCache[int, string], want map[int]string) {
		check.OK(c.t, c.Clear())
		clear(want)
	},
}

func TestStoppedProcessHoldsUpNoCallForASecond(t *testing.T) {
	for name, call := range stoppedCalls {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				dir := t.TempDir()
				want := layered(t, dir)
				holdLocks(t, dir, "fold", "lock")
				c, began := textCache(t, dir), time.Now()
				c.wantAll(want)
				check.OK(t, c.Close())
				check.Equal(t, "the time to open, read and close", time.Since(began), 0)
				call(c, want)
				textCache(t, dir).wantAll(want)
				check.OK(t, c.Close())
				if took := time.Since(began); took >= time.Second {
					t.Errorf("it took %v", took)
				}
				c.wantWarnings()
			})
		})
	}
}

// One process stops before a call of the file system, each in turn. Another breaks its
// locks, and then the first goes on.
func TestProcessThatGoesOnAfterAStopUndoesNothing(t *testing.T) {
	t.Parallel()
	sound := t.TempDir()
	layers := layered(t, sound)
	for _, pair := range [][2]string{{"Set", "GetOrLoad"}, {"Flush", "Set"}, {"Set", "Flush"}, {"Flush", "Flush"}} {
		t.Run(pair[0]+" beside "+pair[1], func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				for n, reached := 1, true; reached; n++ {
					if sampled(n, 5) {
						reached = stopOnce(t, sound, maps.Clone(layers), n, pair[0], pair[1])
					}
				}
			})
		})
	}
}

func stopOnce(t *testing.T, sound string, want map[int]string, n int, stopped, other string) (reached bool) {
	dir := t.TempDir()
	check.OK(t, os.CopyFS(dir, os.DirFS(sound)))
	first, second, fsys := textCache(t, dir), textCache(t, dir), faultfs.New(os.DevNull)
	first.fs = fsys
	first.Get(0)
	var calls atomic.Int32
	fsys.SetHook(func(op faultfs.Op, _ string) error {
		switch op {
		case faultfs.Chtimes:
			return faultfs.ErrInjected // a stopped process has no heartbeat
		case faultfs.Create, faultfs.Rename, faultfs.Remove, faultfs.ReadDir, faultfs.SyncDir, faultfs.Close:
		default:
			return nil
		}
		if calls.Add(1) == int32(n) {
			reached = true
			stoppedCalls[other](second, want)
			want[0] = "written meanwhile"
			second.Set(0, want[0])
		}
		return nil
	})
	stoppedCalls[stopped](first, want)
	fsys.SetHook(nil)
	for _, c := range []testCache[int, string]{first, second, textCache(t, dir)} {
		c.wantAll(want)
		c.wantWarnings()
		check.OK(t, c.Close())
	}
	return reached
}

func TestStoppedRemovalHoldsUpWritesOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		want := layered(t, dir)
		release := holdLocks(t, dir, "live")
		c, began := textCache(t, dir), time.Now()
		stoppedCalls["Set"](c, want)
		c.wantAll(want)
		if err := c.Flush(); err == nil || time.Since(began) >= time.Second {
			t.Errorf("Flush = %v after %v", err, time.Since(began))
		}
		release()
		check.OK(t, c.Close())
		textCache(t, dir).wantAll(want)
	})
}
