package segment

import (
	"cmp"
	"maps"
	"slices"
)

// maxSurvivors bounds the bytes that one compaction copies, beyond one segment.
const maxSurvivors = 2 * maxCapacity

// Garbage returns the number of freed bytes that compaction could reclaim.
func (s *Store) Garbage() int64 { return s.garbage.Load() }

// HasDead reports whether [Store.ReleaseDead] may have something to return.
func (s *Store) HasDead() bool { return s.dead.Load() }

// ReleaseDead gives up the segments that have no live bytes. It returns their
// files, which the caller deletes, and their size.
func (s *Store) ReleaseDead() (paths []string, size int64) {
	for _, seg := range s.release(func(seg *Segment) bool { return seg.live == 0 && !seg.isHead }) {
		paths = append(paths, s.dir.SegmentFile(seg.number))
		size += seg.used
	}
	return paths, size
}

// PickVictims returns the emptiest segments, enough to bring the garbage down to
// target. The caller moves their live bytes elsewhere. Their garbage is not
// counted until the next call, so bytes that cannot be moved yet do not make
// compaction due again at once.
func (s *Store) PickVictims(target int64) map[uint32]bool {
	victims := s.markVictims(target)
	s.sealIf(func(seg *Segment) bool { return seg.isVictim })
	return victims
}

func (s *Store) markVictims(target int64) map[uint32]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearVictimsLocked()
	fullness := func(seg *Segment) float64 { return float64(seg.live+1) / float64(seg.used+1) }
	emptiestFirst := slices.SortedFunc(maps.Values(s.segments), func(a, b *Segment) int {
		return cmp.Or(cmp.Compare(fullness(a), fullness(b)), cmp.Compare(a.number, b.number))
	})
	victims := make(map[uint32]bool)
	var survivors int64
	for _, seg := range emptiestFirst {
		if s.garbage.Load() <= target || survivors > maxSurvivors {
			break
		}
		seg.isVictim, victims[seg.number] = true, true
		survivors += seg.live
		s.garbage.Add(seg.live - seg.used)
	}
	return victims
}

// ClearVictims counts the victims' garbage again, after a compaction has failed.
func (s *Store) ClearVictims() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearVictimsLocked()
}

func (s *Store) clearVictimsLocked() {
	var garbage int64
	for _, seg := range s.segments {
		seg.isVictim = false
		garbage += seg.used - seg.live
		s.noteIfDeadLocked(seg)
	}
	s.garbage.Store(garbage)
}
