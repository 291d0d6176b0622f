package lrudisk

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"sync/atomic"

	"github.com/larder/larder/internal/verify"
)

const (
	survivorChunk = 32 << 10 // bytes that a compaction writes at a time
	moveBatch     = 256      // moves applied under one hold of table.mu
)

// A compactor reclaims the space of packed values that are no longer in use. It
// copies the survivors of the emptiest segments, and deletes the segments that
// have nothing left.
//
// A power loss must not cost entries that were safe before. So the copies reach
// the disk before the journal names them, and the journal before the old segments
// are deleted.
type compactor struct {
	task
	store    *store
	unsynced bool         // the journal has moves that are not on the disk; guarded by task.mu
	count    atomic.Int64 // of the compactions since Open
}

func newCompactor(g *gate, s *store) *compactor {
	k := &compactor{store: s}
	due := func() bool { return s.segments.HasDead() || s.segments.Garbage() > s.table.segmentSlack() }
	k.task = task{gate: g, due: due, run: k.compact, warn: func(err error) { s.dir.Warn("cannot compact", err) }}
	return k
}

func (k *compactor) compact() error {
	s := k.store
	err := k.deleteDead() // first, as that makes room on a full disk
	if slack := s.table.segmentSlack(); err == nil && s.segments.Garbage() > slack {
		// Going some way below the limit spreads the scan and the syncs over
		// several segments.
		err = k.moveSurvivors(s.segments.PickVictims(slack - slack/4))
		if err != nil {
			s.segments.ClearVictims()
			return err
		}
		err = k.deleteDead()
		k.count.Add(1)
	}
	return err
}

// compactAll also does the work that one compaction leaves.
func (k *compactor) compactAll() error {
	k.store.segments.Seal(true)
	for before := int64(math.MaxInt64); k.store.segments.Garbage() < before; {
		before = k.store.segments.Garbage()
		if err := k.finish(); err != nil {
			return err
		}
	}
	return nil
}

func (k *compactor) moveSurvivors(victims map[uint32]bool) error {
	s := k.store
	moves := s.table.survivors(victims)
	if len(moves) == 0 {
		return nil
	}
	err := k.copyAll(moves)
	if err == nil {
		err = s.segments.SyncSurvivors()
	}
	if err != nil {
		for _, m := range moves {
			s.segments.Free(m.to, int64(m.size))
		}
		return err
	}
	k.unsynced = true
	for batch := range slices.Chunk(moves, moveBatch) {
		for _, e := range s.table.applyMoves(batch) {
			s.drop(e.key, e.version, verify.ErrShort)
		}
	}
	return nil
}

// copyAll fills in the moves' destinations. It does not verify the bytes: their
// checksums stay the same, so a reader still finds any damage.
func (k *compactor) copyAll(moves []move) error {
	slices.SortFunc(moves, func(a, b move) int {
		return cmp.Or(cmp.Compare(a.from.Segment, b.from.Segment), cmp.Compare(a.from.Offset, b.from.Offset))
	})
	segments := k.store.segments
	var chunk []byte
	var inChunk []*move
	for i := range moves {
		m := &moves[i]
		chunk = slices.Grow(chunk, int(m.size))
		victim := segments.Pin(m.from.Segment) // only the compactor gives up segments
		err := victim.Read(chunk[len(chunk):][:m.size], int64(m.from.Offset))
		victim.Unpin()
		if err == nil {
			chunk, inChunk = chunk[:len(chunk)+int(m.size)], append(inChunk, m)
		} else if !errors.Is(err, ErrCorrupt) {
			return err
		}
		if len(chunk) == 0 || len(chunk) < survivorChunk && i < len(moves)-1 {
			continue
		}
		to, err := segments.AppendSurvivors(chunk)
		if err != nil {
			return err
		}
		for _, m := range inChunk {
			m.to = to
			to.Offset += uint32(m.size)
		}
		chunk, inChunk = chunk[:0], inChunk[:0]
	}
	return nil
}

func (k *compactor) deleteDead() error {
	s := k.store
	if k.unsynced {
		if err := s.journal.Sync(); err != nil {
			return err
		}
		k.unsynced = false
	}
	if s.segments.HasDead() {
		paths, size := s.segments.ReleaseDead()
		s.journal.TryFlush() // as for a value's own file, the journal learns first
		s.dir.WarnUndeleted(s.sweeper.delete(paths, size))
	}
	return nil
}
