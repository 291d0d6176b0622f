package derived

import (
	"context"
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/larder/larder/derived/internal/blobs"
	"github.com/larder/larder/derived/internal/catalog"
	"github.com/larder/larder/internal/vfs"
)

// A step that finds the disk full has at least spaceFirst bytes evicted for it, and twice as many each
// time that this does not help. Giving up after spaceRounds keeps a disk that others fill, or that
// never gives space back, from costing the whole cache.
const (
	spaceFirst  = 64 << 10
	spaceRounds = 5
)

// Work whose size cannot be learned may never fit, so only a part of the cache is risked on it: one
// in so many bytes. A build's failure is the user's own, and is worth more than a save's.
const (
	riskForSave  = 4
	riskForBuild = 2
)

const warnFull = "derived: the disk is full, so objects are evicted before the limits demand it"

// errNotWorthIt undoes an eviction that would not help, before it spends the index's reserve.
var errNotWorthIt = errors.New("no eviction would free enough space")

// A spaceMaker evicts the least recently accessed objects for one piece of work that finds the disk
// full. It is the [blobs.Space] of a draft.
type spaceMaker struct {
	dir      *directory
	ctx      context.Context
	patience time.Duration // for the lock
	optional bool          // the work is not worth an eviction

	heldAtFirst int64 // the cache's bytes when the work first found the disk full
	freed       int64
}

// Held returns the bytes that the cache holds, which bounds what can be freed.
func (m *spaceMaker) Held() (held int64) {
	_ = m.dir.viewAsIs(func(v *catalog.View) error { // without an index, nothing can be freed
		held = v.Stats().Bytes
		return nil
	})
	if m.freed == 0 {
		m.heldAtFirst = held
	}
	return held
}

// Retry runs step. If the disk is full and the work can be expected to fit, it evicts and runs step again.
func (m *spaceMaker) Retry(need blobs.Need, step func() error) error {
	err := step()
	for round := 0; vfs.IsFull(err) && round < spaceRounds; round++ {
		if m.optional || !m.worthTrying(need) {
			break
		}
		// The first eviction is for all that is needed, or does not take place.
		var least int64
		if m.freed == 0 {
			least = need.Least
		}
		if !m.evict(least, max(least, spaceFirst<<round), err) {
			break
		}
		err = step()
	}
	return err
}

func (m *spaceMaker) worthTrying(need blobs.Need) bool {
	held := m.Held()
	sureToFit := need.Most <= held
	mayFit := need.Least < need.Most && m.freed+need.Least <= m.heldAtFirst/riskForSave
	return sureToFit || mayFit
}

// grow makes more room for work that starts afresh after each failure, and so cannot afford many. It
// frees at least so many bytes, and four times as many with each call. It reports whether to try again.
func (m *spaceMaker) grow(least int64, cause error) bool {
	m.Held()
	budget := max(m.heldAtFirst/riskForBuild, least) - m.freed
	want := min(max(least, 1<<20, m.heldAtFirst/32, 3*m.freed), budget)
	return want > 0 && m.evict(least-m.freed, want, cause)
}

// evict frees about want bytes, unless it cannot even free least. It reports whether it has freed any.
func (m *spaceMaker) evict(least, want int64, cause error) bool {
	var freed int64
	_, err := m.dir.apply(m.ctx, change{patience: m.patience, mode: catalog.Freeing, fn: func(tx *catalog.Tx) error {
		freed = tx.Eviction.ForSpace(want, catalog.KeepGraces)
		if freed == 0 || freed < least {
			return errNotWorthIt
		}
		return nil
	}})
	// Even a commit that fails for want of space has deleted the files.
	if freed == 0 || err != nil && !vfs.IsFull(err) {
		return false
	}
	m.freed += freed
	m.dir.warn(warnFull, cause)
	return true
}

// makeRoomForIndex evicts for a compaction that has found the disk full. On a disk that is smaller than
// the limits, saves would otherwise take all that is freed, and the index would grow until it had it all.
func (d *directory) makeRoomForIndex(ctx context.Context) {
	if d.catalog.RoomWanted() == 0 {
		return
	}
	full := &fs.PathError{Op: "compact", Path: d.root, Err: syscall.ENOSPC}
	err := d.cramped.try(func() error {
		m := &spaceMaker{dir: d, ctx: ctx, patience: briefly}
		// Recording the evictions takes some of what they free, so one round may not be enough.
		for range spaceRounds {
			if !m.evict(0, max(d.catalog.RoomWanted(), spaceFirst), full) {
				break
			}
			d.catalog.Compact()
			if d.catalog.RoomWanted() == 0 {
				return nil
			}
		}
		return full
	})
	d.warn(warnFull, err)
}
