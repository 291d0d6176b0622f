package lrudisk

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// moveBatch is how many entries a compaction deals with under one hold of table.mu.
const moveBatch = 128

// A compactor reclaims the space of packed commits that are no longer live. It
// copies the survivors of the emptiest segments, and deletes the segments that
// have nothing left.
//
// A copy keeps its commit's version, so the journal need not hear of it. The copies
// reach the disk before the originals go, so a power loss costs nothing that was safe.
type compactor struct {
	task
	store *store
	count atomic.Int64 // of the compactions since Open
}

// A move is an entry that a compaction copies.
type move struct {
	id       index.ID
	size     int32        // as a segment counts it; 0 until it has been copied
	from, to index.Extent // to is zero until then
}

func newCompactor(g *gate, s *store) *compactor {
	k := &compactor{store: s}
	due := func() bool {
		space, slack := s.table.segmentSlack()
		return space.Dead > 0 || space.Garbage > slack
	}
	k.task = task{gate: g, due: due, run: k.compact, warn: func(err error) { s.dir.Warn("cannot compact", err) }}
	return k
}

func (k *compactor) compact() error {
	k.deleteDead()
	space, slack := k.store.table.segmentSlack()
	if space.Garbage <= slack {
		return nil
	}
	// Going some way below the limit spreads the scan and the syncs over several segments.
	return k.reclaim(slack - slack/8)
}

// compactAll also does the work that one compaction leaves.
func (k *compactor) compactAll() error { return k.repeat(k.finish) }

// repeat calls step for as long as that lessens the garbage.
func (k *compactor) repeat(step func() error) error {
	segments := k.store.segments
	segments.SealIfEmpty()
	for before := int64(math.MaxInt64); segments.Space().Garbage < before; {
		before = segments.Space().Garbage
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// makeRoom reclaims all the garbage that it can, if cause is a full disk. It reports
// whether that has freed any space. The caller must hold no key's lock.
func (k *compactor) makeRoom(cause error) bool {
	if cause == nil || !k.store.opts.Pack || !vfs.IsFull(cause) {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	before := k.store.segments.Space().Disk
	_ = k.repeat(func() error { // the caller has an error to report already
		k.deleteDead()
		return k.reclaim(0)
	})
	return k.store.segments.Space().Disk < before
}

// withRoom calls write, and once more if the disk was full and is no longer.
func (k *compactor) withRoom(write func() error) error {
	err := write()
	if k.makeRoom(err) {
		return write()
	}
	return err
}

// reclaim makes one compaction toward leaving so much garbage. On a full disk it tries
// ever smaller ones. It needs k.mu.
func (k *compactor) reclaim(garbage int64) (err error) {
	segments := k.store.segments
	defer segments.RenewReserve()
	goal := segment.Goal{Garbage: garbage}
	for err == nil || vfs.IsFull(err) && goal.MaxLive > 0 {
		victims := segments.PickVictims(goal)
		if len(victims.Numbers) == 0 {
			break
		}
		err = k.moveSurvivors(victims)
		k.deleteDead()
		if err == nil {
			k.count.Add(1)
			break
		}
		segments.ClearVictims()
		goal.MaxLive = victims.Live * 3 / 4
	}
	return err
}

func (k *compactor) moveSurvivors(victims segment.Victims) error {
	if victims.Live == 0 {
		return nil
	}
	s := k.store
	b, err := s.segments.Build(victims.Live)
	if err != nil {
		return err
	}
	defer b.Close()
	moves := s.table.survivors(victims.Numbers)
	// What was written together tends to die together.
	slices.SortFunc(moves, func(a, b move) int {
		return cmp.Or(cmp.Compare(a.from.Segment, b.from.Segment), cmp.Compare(a.from.Offset, b.from.Offset))
	})
	if err := k.copyAll(b, moves); err != nil {
		return err
	}
	if err := b.Finish(); err != nil {
		return err
	}
	for batch := range slices.Chunk(moves, moveBatch) {
		s.table.applyMoves(batch)
	}
	return nil
}

// copyAll fills in the moves' destinations, and drops the entries that are damaged.
func (k *compactor) copyAll(b *segment.Builder, moves []move) error {
	var entries survivorBatch
	for batch := range slices.Chunk(moves, moveBatch) {
		k.store.table.describe(batch, &entries)
		for i, e := range entries.all {
			if e.key == "" {
				continue
			}
			size, err := b.Copy(e.key, &e.Contents)
			switch {
			case err == nil:
				batch[i].to, batch[i].size = e.Extent, int32(size)
			case errors.Is(err, ErrCorrupt):
				k.store.drop(e.key, e.Version, err)
			default:
				return err
			}
		}
	}
	return nil
}

func (k *compactor) deleteDead() {
	s := k.store
	if s.segments.Space().Dead == 0 {
		return
	}
	paths, size := s.segments.ReleaseDead()
	s.journal.TryFlush() // as for a value's own file, the journal learns first
	s.dir.WarnUndeleted(s.sweeper.delete(paths, size))
	s.segments.FitReserve()
}
