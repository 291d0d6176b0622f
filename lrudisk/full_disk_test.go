package lrudisk_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/lrudisk"
)

// putNumbered sets the keys k0 and on to values of this size.
func (r *rig) putNumbered(count, size int) map[string][]string {
	r.t.Helper()
	all := make(map[string][]string)
	for n := range count {
		key := fmt.Sprint("k", n)
		all[key] = []string{numbered(key, 0, size)}
		r.put(key, all[key]...)
	}
	return all
}

func TestRemovalsOnAFullDiskLastAndMakeRoom(t *testing.T) {
	for _, c := range []struct{ count, size, keepOneIn int }{{600, 1000, 10}, {600, 1000, 2}, {4000, 100, 3}, {100, 20_000, 2}} {
		r := newRig(t, packed(8<<20))
		want := r.putNumbered(c.count, c.size)
		r = r.reopen()
		r.fs.SetFree(0)
		for _, n := range rand.New(rand.NewPCG(*crashSeed, 7)).Perm(c.count) {
			if key := fmt.Sprint("k", n); n%c.keepOneIn != 0 {
				check.OK(t, r.Remove(key))
				delete(want, key)
			}
		}
		r.WaitIdle()
		check.Equal(t, "entries after a kill", openRig(t, copyDir(t, r.path), r.opts).Len(), len(want))
		for n := range c.count / 5 {
			key := fmt.Sprint("new", n)
			want[key] = []string{numbered(key, 0, c.size)}
			r.put(key, want[key]...)
		}
		r.WaitIdle()
		r.fs.SetFree(-1)
		check.Equal(t, "contents", r.reopen().contents(), want)
	}
}

func TestRemovalThatCannotBeRecordedSaysSo(t *testing.T) {
	r := newRig(t, packed(1<<20))
	r.putNumbered(2, 10) // too little for a reserve
	r = r.reopen()
	r.fs.SetFree(0)
	check.Is(t, r.Remove("k0"), faultfs.ErrFull)
	r.fs.SetFree(-1)
	check.OK(t, r.Remove("k0"))
	r.afterKill().wantKeys("k1")
}

// openWithRoom opens r's directory again, on a disk with so many bytes free.
func (r *rig) openWithRoom(opts lrudisk.Options, free int64) error {
	r.t.Helper()
	check.OK(r.t, r.Close())
	fsys := faultfs.New(r.path)
	fsys.SetFree(free)
	opts.Logger = quiet
	c, err := lrudisk.OpenFS(fsys, r.path, opts)
	if err != nil {
		return err
	}
	return c.Close()
}

func TestTurningPackOnNeedsLittleRoom(t *testing.T) {
	r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20})
	want := r.putNumbered(200, 2000)
	order, before := slices.Collect(r.Keys()), r.diskUsage()
	check.Is(t, r.openWithRoom(packed(1<<20), 6000), faultfs.ErrFull)
	check.Equal(t, "disk usage after the failure", r.diskUsage(), before)

	check.OK(t, r.openWithRoom(packed(1<<20), 60_000))
	check.Equal(t, "files", slices.DeleteFunc(r.files(), isSegment), nil, orEmpty)
	r = openRig(t, r.path, packed(1<<20))
	r.wantKeys(order...)
	check.Equal(t, "contents", r.contents(), want)
}

func TestDiskThatFillsWhilePackIsTurnedOnOrOffCostsNothing(t *testing.T) {
	for _, pack := range []bool{false, true} {
		r := newRig(t, lrudisk.Options{MaxBytes: 1 << 20, Pack: pack})
		want := r.putNumbered(10, 5000)
		check.OK(t, r.Close())
		opts := lrudisk.Options{MaxBytes: 1 << 20, Pack: !pack, Logger: quiet}
		for n := int32(1); ; n++ {
			dir, syncs := copyDir(t, r.path), new(atomic.Int32)
			fsys := faultfs.New(dir)
			fsys.SetHook(func(op faultfs.Op, _ string) error {
				if op == faultfs.Sync && syncs.Add(1) == n {
					return faultfs.ErrFull
				}
				return nil
			})
			if c, err := lrudisk.OpenFS(fsys, dir, opts); err == nil {
				_ = c.Close() // it may be the call that fails
			}
			check.Equal(t, fmt.Sprint("contents after sync ", n), openRig(t, dir, r.opts).contents(), want)
			if syncs.Load() < n {
				break
			}
		}
	}
}

func TestTurningPackOffCopiesOnlyWhatStays(t *testing.T) {
	r := newRig(t, packed(1<<20))
	r.putNumbered(200, 1000)
	check.OK(t, r.Close())
	before := r.diskUsage()
	check.Is(t, r.openWithRoom(lrudisk.Options{MaxBytes: 1 << 20}, 50_000), faultfs.ErrFull)
	check.Equal(t, "disk usage after the failure", r.diskUsage(), before)

	small := lrudisk.Options{MaxBytes: 2000}
	check.OK(t, r.openWithRoom(small, 50_000))
	openRig(t, r.path, small).wantKeys("k198", "k199")
}

func TestFullDiskDoesNotMakeCompactionSpin(t *testing.T) {
	r := newRig(t, packed(1<<20))
	r.putNumbered(500, 1000)
	r.fs.SetHook(func(op faultfs.Op, _ string) error {
		if op == faultfs.Allocate {
			return faultfs.ErrFull
		}
		return nil
	})
	for n := range 500 {
		if n%4 != 0 {
			check.OK(t, r.Remove(fmt.Sprint("k", n)))
		}
	}
	check.OK(t, r.SetMaxBytes(r.Size()))
	r.WaitIdle()
	check.Is(t, r.Flush(), faultfs.ErrFull)
	r.fs.SetHook(nil)
	check.OK(t, errors.Join(r.Flush(), r.Close()))
	if used := r.diskUsage(); used > 2*125*1000 {
		t.Errorf("%d bytes on disk once there was room", used)
	}
}
