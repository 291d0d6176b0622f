package lrudisk_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn/warntest"
	"github.com/larder/larder/lrudisk"
)

func TestOpenContextWaitsForTheLock(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		r := newRig(t, pairs())
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		check.Is(t, errOf(lrudisk.OpenContext(ctx, r.path, r.opts)), context.DeadlineExceeded, lrudisk.ErrLocked)
		check.Is(t, errOf(lrudisk.OpenContext(t.Context(), r.path, lrudisk.Options{})), lrudisk.ErrInvalid)

		time.AfterFunc(time.Minute, func() { _ = errors.Join(r.Set("k", []byte("last"), nil), r.Close()) })
		c := check.Must(lrudisk.OpenContext(t.Context(), r.path, r.opts))
		check.Equal(t, "entry", check.Must(fetch(c, "k")), []string{"last", ""})
		check.OK(t, c.Close())
	})
}

func TestReadOnlyChangesNothing(t *testing.T) {
	for _, source := range []string{goldenDir, goldenTimed, goldenPacked} {
		bothModes(t, func(t *testing.T) {
			dir := copyDir(t, source) // with unfinished edits, and over the limit below
			writeFiles(t, dir, map[string]string{"orphan.0": "", rebuildName: ""})
			opts, fsys := inMode(t, limited(1)), faultfs.New(dir)
			opts.ReadOnly, opts.Logger = true, quiet
			reading := []faultfs.Op{faultfs.Open, faultfs.Stat, faultfs.Read, faultfs.Lock, faultfs.Map, faultfs.Close}
			fsys.SetHook(func(op faultfs.Op, path string) error {
				if !slices.Contains(reading, op) && strings.HasPrefix(path, dir) {
					t.Errorf("%s %s", op, path)
				}
				return nil
			})
			before := readDir(dir)
			r := &rig{check.Must(lrudisk.OpenFS(fsys, dir, opts)), t, dir, fsys, opts}
			r.want("updating", "old0", "old1")
			r.want("landing", "new0", "new1")
			check.Equal(t, "file", string(check.Must(io.ReadAll(r.hit("plain").File(1)))), "body")
			for _, err := range []error{r.Set("k", nil, nil), errOf(r.Edit("k")), errOf(r.hit("plain").Edit()), r.Remove("plain"), r.RemoveAll(), r.SetMaxBytes(5)} {
				check.Is(t, err, lrudisk.ErrReadOnly, lrudisk.ErrInvalid, fs.ErrPermission)
			}
			r.wantFilled("k", streams("A", large("B")), "A", large("B"))
			r.wantMiss("k")
			check.OK(t, errors.Join(r.Flush(), r.Close()))
			check.Equal(t, "files", readDir(dir), before)
		})
	}
}

func TestReadOnlyCachesShareTheLock(t *testing.T) {
	r, opts := newRig(t, lrudisk.Options{MaxBytes: 10}), lrudisk.Options{ReadOnly: true, Logger: quiet}
	r.put("k", "value")
	check.Is(t, errOf(lrudisk.Open(r.path, opts)), lrudisk.ErrLocked)
	check.OK(t, r.Close())
	first, second := openRig(t, r.path, opts), openRig(t, r.path, opts)
	check.Is(t, errOf(lrudisk.Open(r.path, r.opts)), lrudisk.ErrLocked)
	first.want("k", "value")
	r.write("k.0", "VALUE")
	check.Is(t, errOf(fetch(second.Cache, "k")), lrudisk.ErrCorrupt)
	second.wantMiss("k")
	r.wantFiles("k.0")
	check.Is(t, errOf(lrudisk.Open(filepath.Join(r.path, "missing"), opts)), fs.ErrNotExist)
}

// collectUntil collects garbage until done, which cleanups must bring about.
func collectUntil(t *testing.T, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatal("the garbage collector did not end it")
		}
	}
}

func TestForgottenEditIsAborted(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		var warnings warntest.Log
		opts := pairs()
		opts.Logger = warnings.Logger()
		r := newRig(t, opts)
		r.put("k", "A", "B")
		kept := r.begin("kept", "C", "D")
		w := check.Must(check.Must(r.Edit("k")).Writer(0))
		check.Must(io.WriteString(w, large("forgotten")))
		collectUntil(t, func() bool { return len(warnings.Lines()) > 0 })
		check.Must(io.WriteString(w, "late"))
		check.OK(t, errors.Join(r.begin("k", "E").Commit(), kept.Commit()))
		check.Equal(t, "contents", r.contents(), map[string][]string{"k": {"E", "B"}, "kept": {"C", "D"}})
	})
}

func TestForgottenSnapshotGivesBackItsSpace(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it looks in /proc for deleted files that are still in use")
	}
	bothModes(t, func(t *testing.T) {
		dir := check.Must(filepath.EvalSymlinks(t.TempDir()))
		c := check.Must(lrudisk.Open(dir, inMode(t, pairs())))
		defer func() { check.OK(t, c.Close()) }()
		pinned := func() bool {
			held := strings.Split(string(check.Must(os.ReadFile("/proc/self/maps"))), "\n")
			for _, fd := range check.Must(filepath.Glob("/proc/self/fd/*")) {
				target, _ := os.Readlink(fd) // it may have been closed
				held = append(held, target)
			}
			scratch := check.Must(filepath.Glob(dir + "/*.part"))
			return scratch != nil || slices.ContainsFunc(held, func(s string) bool { return strings.Contains(s, dir) && strings.HasSuffix(s, "(deleted)") })
		}
		check.OK(t, c.Set("k", []byte("small"), []byte(large("B"))))
		s := check.Must(c.Get("k"))
		s.File(0)
		check.OK(t, c.RemoveAll())
		check.Equal(t, "pinned while it is reachable", pinned(), true)
		runtime.KeepAlive(s)
		collectUntil(t, func() bool { return !pinned() })
	})
}

func TestLastLineWithoutANewlineCountsIfTheFilesAgree(t *testing.T) {
	for tail, c := range map[string]struct {
		keys     []string
		warnings int
	}{
		"CLEAN k 1 2":           {[]string{"a", "k"}, 0},
		"DIRTY k\nCLEAN k 1 2":  {[]string{"a", "k"}, 0},
		"CLEAN k 1 2\x00\x00":   {[]string{"a", "k"}, 0},
		"CLEAN k 1 2\nREAD a":   {[]string{"k", "a"}, 0},
		"CLEAN k 1 1":           {[]string{"a"}, 1},
		"CLEAN k 1":             {[]string{"a"}, 1},
		"CLEAN b 1 1\nREMOVE b": {[]string{"a"}, 0},
		"REMOVE a":              {[]string{"a"}, 0},
	} {
		var warnings warntest.Log
		opts := pairs()
		opts.Logger = warnings.Logger()
		r := rigOf(t, opts, map[string]string{journalName: pairHeader + "CLEAN a 1 1\n" + tail, "a.0": "A", "a.1": "B", "k.0": "C", "k.1": "DD"})
		check.Equal(t, tail, slices.Collect(r.Keys()), c.keys)
		check.Equal(t, tail+": warnings", len(warnings.Lines()), c.warnings)
		check.Equal(t, tail+": entries", len(r.reopen().contents()), len(c.keys))
	}
}

func TestOwnJournalWithoutItsLastNewlineWarnsOnlyOfALoss(t *testing.T) {
	for name, c := range map[string]struct {
		prepare           func(*rig)
		entries, warnings int
	}{
		"empty":   {func(*rig) {}, 0, 0},
		"commit":  {func(r *rig) { r.put("k", "A", "B") }, 1, 0},
		"changed": {func(r *rig) { r.put("k", "A", "B"); r.write("k.0", "longer") }, 0, 1},
	} {
		var warnings warntest.Log
		r := newRig(t, pairs())
		c.prepare(r)
		check.OK(t, r.Close())
		r.write(journalName, strings.TrimRight(r.file(journalName), "\n"))
		r.opts.Logger = warnings.Logger()
		check.Equal(t, name+": entries and warnings", []int{r.reopen().Len(), len(warnings.Lines())}, []int{c.entries, c.warnings})
	}
}

func TestReadOnlyCacheOfOtherOptionsSaysWhyItIsEmpty(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		var warnings warntest.Log
		r := newRig(t, pairs())
		check.OK(t, r.Close())
		openRig(t, r.path, lrudisk.Options{ReadOnly: true, Logger: warnings.Logger()})
		if lines := warnings.Lines(); len(lines) != 1 || !strings.Contains(lines[0], "AppVersion 100 and ValueCount 2") {
			t.Errorf("got warnings %q", lines)
		}
	})
}

func TestFileWrittenAfterItsEditHasEndedIsDeleted(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r, timeout := newRig(t, pairs()), errors.New("timeout")
		e := r.begin("k")
		paths := []string{check.Must(e.Path(0))}
		check.OK(t, e.Abort())
		check.Is(t, errOf(r.GetOrFill(t.Context(), "k", func(_ context.Context, e *lrudisk.Editor) error {
			paths = append(paths, check.Must(e.Path(0)))
			return timeout
		})), timeout)
		check.OK(t, r.Flush())
		for _, path := range paths {
			check.OK(t, os.WriteFile(path, []byte("late"), 0o666))
		}
		check.OK(t, r.Flush())
		r.wantFiles()

		e = r.begin("k", large("A"), "B") // whose draft has one of those names
		check.OK(t, errors.Join(r.Flush(), e.Commit()))
	})
}

func TestJournalIsClosedBeforeItIsReplaced(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, pairs())
		r.fs.SetHook(func(op faultfs.Op, _ string) error {
			if op == faultfs.Rename {
				check.Equal(t, "open files beside the lock", r.fs.OpenFiles()-1, 0)
			}
			return nil
		})
		check.OK(t, r.ForceRebuild())
	})
}
