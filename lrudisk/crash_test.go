package lrudisk_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

var crashSeed = flag.Uint64("crash-seed", 1, "seed for what a simulated power loss leaves")

// An outcomes says which values each key may have; nil stands for a miss.
type outcomes map[string][][]string

func (o outcomes) check(t *testing.T, when string, got map[string][]string) {
	t.Helper()
	for key := range got {
		if o[key] == nil {
			t.Fatalf("%s: unexpected entry %s", when, key)
		}
	}
	for key, allowed := range o {
		if !slices.ContainsFunc(allowed, func(values []string) bool { return slices.Equal(values, got[key]) }) {
			t.Fatalf("%s: %s is %.12q, want one of %.12q", when, key, got[key], allowed)
		}
	}
}

// A workload goes through every kind of change, whatever fails, and keeps
// track of what a crash may leave.
type workload struct {
	opts lrudisk.Options
	// exact is set if a failed commit must have left the old values, as it must
	// unless the disk goes on failing.
	exact bool

	mu       sync.Mutex
	current  map[string][]string
	promised outcomes // if no returned call may be undone
	ever     outcomes // if any may
}

// text600 spans two sectors, and has one length so that only a checksum can
// tell versions apart.
func text600(tag string) string { return strings.Repeat(tag, 600)[:600] }

// sized returns a value that gets a file in either mode.
func (w *workload) sized(tag string) string {
	if w.opts.Pack {
		return large(tag)
	}
	return text600(tag)
}

// newWorkload fills dir with entries of Java's and of ours, and a commit that a
// kill interrupted. The two oldest entries are the only ones to be evicted.
func newWorkload(t *testing.T, durable bool) (w *workload, dir string) {
	w = &workload{opts: inMode(t, pairs()), current: make(map[string][]string), promised: outcomes{}, ever: outcomes{}}
	w.opts.Sync, w.opts.MaxEntries, w.opts.Logger = durable, 6, quiet
	files := map[string]string{journalName: pairHeader}
	for _, key := range []string{"cold1", "cold2", "java1", "java2"} {
		w.current[key] = []string{text600(key + "0"), text600(key + "1")}
		files[key+".0"], files[key+".1"] = w.current[key][0], w.current[key][1]
		files[journalName] += "CLEAN " + key + " 600 600\n"
	}
	r := rigOf(t, w.opts, files)
	r.put("ours", text600("p"), text600("q"))
	r.fail(faultfs.Rename, "ours.1.tmp")
	w.current["ours"] = []string{w.sized("r"), w.sized("s")}
	r.put("ours", w.current["ours"]...)
	for key, values := range w.current {
		w.promised[key], w.ever[key] = [][]string{values}, [][]string{values, nil}
	}
	w.promised["cold1"], w.promised["cold2"] = w.ever["cold1"], w.ever["cold2"]
	return w, r.path
}

func (w *workload) clone() *workload {
	w.mu.Lock()
	defer w.mu.Unlock()
	return &workload{opts: w.opts, current: maps.Clone(w.current), promised: maps.Clone(w.promised), ever: maps.Clone(w.ever)}
}

// change runs a call that gives key these values, of which "-" are kept.
func (w *workload) change(key string, values []string, call func() error) {
	w.mu.Lock()
	values = slices.Clone(values)
	for i, old := range w.current[key] {
		if values != nil && values[i] == "-" {
			values[i] = old
		}
	}
	if w.ever[key] == nil {
		w.promised[key], w.ever[key] = [][]string{nil}, [][]string{nil}
	}
	before := w.promised[key]
	w.promised[key] = append(slices.Clip(before), values)
	w.ever[key] = append(slices.Clip(w.ever[key]), values)
	w.mu.Unlock()

	err := call()

	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil, values == nil && w.exact: // a Remove that fails still removes
		w.current[key], w.promised[key] = values, [][]string{values}
	case w.exact:
		w.promised[key] = before
	}
}

func (w *workload) run(c *lrudisk.Cache) {
	set := func(key, a, b string) {
		values := []string{text600(a), text600(b)}
		w.change(key, values, func() error { return c.Set(key, toBytes(values)...) })
	}
	edit := func(key string, values []string, meanwhile func()) {
		e, err := c.Edit(key)
		if err != nil {
			return
		}
		_ = fill(e, values) // Commit repeats the error
		meanwhile()
		w.change(key, values, e.Commit)
	}
	set("java1", "a", "b")
	w.change("java2", nil, func() error { return c.Remove("java2") })
	set("java2", "c", "d")
	set("new1", "e", "f")
	edit("ours", []string{"-", text600("g")}, func() { _, _ = fetch(c, "java1") })
	if e, err := c.Edit("new1"); err == nil {
		_ = errors.Join(fill(e, []string{"aborted", "aborted"}), e.Abort())
	}
	edit("new1", []string{text600("h"), w.sized("i")}, func() { _ = c.ForceRebuild() })
	set("new2", "j", "k")
	set("ours", "l", "m")
	if w.opts.Pack {
		_ = c.ForceCompaction()
		set("new1", "n", "o")
	}
}

func TestFailureAtEveryNthOperation(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, mode := range []struct{ durable, lasting bool }{{false, false}, {true, false}, {false, true}} {
			t.Run(fmt.Sprintf("%+v", mode), func(t *testing.T) {
				t.Parallel()
				start, source := newWorkload(t, mode.durable)
				for n := 1; ; n += 5 / effort(5) {
					w, dir := start.clone(), copyDir(t, source)
					w.exact = !mode.lasting
					fsys := faultfs.New(dir)
					reached := fsys.FailNth(n)
					if mode.lasting {
						reached = fsys.FailFrom(n)
					}
					if c, err := lrudisk.OpenFS(fsys, dir, w.opts); err == nil {
						w.run(c)
						_ = c.Close() // it may be the call that fails
					}
					when := fmt.Sprintf("failure at call %d", n)
					check.Equal(t, when+": open files", fsys.OpenFiles(), 0)
					r := openRig(t, dir, w.opts)
					w.promised.check(t, when, r.contents())
					check.Equal(t, when+": entries that counted but had no files", r.Stats().Dropped, 0)
					check.OK(t, r.Close())
					if !reached() {
						return
					}
				}
			})
		}
	})
}

// wantAfterPowerLoss checks that key misses or has this value, whatever the disk has kept.
func (r *rig) wantAfterPowerLoss(key, value string, mayMiss bool) {
	r.t.Helper()
	rng := rand.New(rand.NewPCG(*crashSeed, 9))
	for range 20 {
		image := r.t.TempDir()
		check.OK(r.t, r.fs.Crash(rng, image))
		got := openRig(r.t, image, r.opts).contents()[key]
		if got == nil && !mayMiss || got != nil && got[0] != value {
			r.t.Fatalf("%s is %.12q", key, got)
		}
	}
}

func TestEvictionOfASyncedCommitDoesNotBringBackTheOneBefore(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20, Sync: true})
		r.put("k", "old")
		r.put("k", large("new"))
		check.OK(t, r.SetMaxBytes(100))
		r.WaitIdle()
		r.wantAfterPowerLoss("k", large("new"), true)
	})
}

func TestHitDuringACommitDoesNotUndoIt(t *testing.T) {
	r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20, Pack: true})
	r.put("k", "old")
	var image string
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Rename { // the commit record has been written
			r.want("k", "old")
			image = copyDir(t, r.path)
		}
		return nil
	})
	r.put("k", large("new"))
	openRig(t, image, r.opts).want("k", large("new"))
}

func TestPowerLossAtEveryChange(t *testing.T) {
	bothModes(t, func(t *testing.T) {
		for _, durable := range []bool{false, true} {
			t.Run(fmt.Sprint("Sync=", durable), func(t *testing.T) {
				t.Parallel()
				w, source := newWorkload(t, durable)
				dir := copyDir(t, source)
				fsys := faultfs.New(dir)
				var mu sync.Mutex
				rng := rand.New(rand.NewPCG(*crashSeed, 1))
				images := make(map[string]*workload)
				fsys.SetHook(func(op faultfs.Op, _ string) error {
					if op == faultfs.Stat || op == faultfs.Read || op == faultfs.Open || op == faultfs.Close {
						return nil
					}
					mu.Lock()
					defer mu.Unlock()
					image := t.TempDir()
					w.mu.Lock() // no call returns during the crash
					err := fsys.Crash(rng, image)
					images[image] = &workload{promised: maps.Clone(w.promised), ever: maps.Clone(w.ever)}
					w.mu.Unlock()
					return err
				})
				c := check.Must(lrudisk.OpenFS(fsys, dir, w.opts))
				w.run(c)
				check.OK(t, c.Close())

				for image, then := range images {
					journal, _ := os.ReadFile(image + "/journal")
					allowed := then.ever
					if durable {
						allowed = then.promised
					}
					r := openRig(t, image, w.opts)
					allowed.check(t, fmt.Sprintf("journal %q", journal), r.contents())
					check.OK(t, r.Close())
				}
			})
		}
	})
}
