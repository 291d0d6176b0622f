package segment

import (
	"cmp"
	"maps"
	"slices"

	"github.com/larder/larder/lrudisk/internal/index"
)

// Victims are the segments that a compaction empties.
type Victims struct {
	Numbers map[uint32]bool
	Live    int64 // the bytes to copy, at most
}

// A Goal says which victims to pick.
type Goal struct {
	Garbage int64 // what may remain
	// MaxLive, if it is set, bounds the bytes to copy. Otherwise they are about as
	// many as the reserve holds, or as one victim has.
	MaxLive int64
}

// PickVictims returns the emptiest segments. The caller moves their live bytes
// elsewhere. Their garbage is not counted until the next call, so bytes that cannot be
// moved yet do not make compaction due again at once.
func (s *Store) PickVictims(goal Goal) Victims {
	victims := Victims{Numbers: s.markVictims(goal, s.reserveSize(), s.capacity(8)/16)}
	s.head.sealIf(func(seg *Segment) bool { return victims.Numbers[seg.number] })
	for number := range victims.Numbers {
		victims.Live += s.state(s.find(number)).live
	}
	return victims
}

// markVictims takes each sealed segment for overhead bytes larger than it is, so that
// the tiny ones which compactions can leave are merged.
func (s *Store) markVictims(goal Goal, usualLive, overhead int64) map[uint32]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearVictimsLocked()
	emptiness := func(seg *Segment) float64 {
		gain := seg.garbage()
		if !seg.isOpen {
			gain += overhead
		}
		return float64(gain) / float64(gain+seg.live+1)
	}
	emptiestFirst := slices.SortedFunc(maps.Values(s.segments), func(a, b *Segment) int {
		return cmp.Or(cmp.Compare(emptiness(b), emptiness(a)), cmp.Compare(a.number, b.number))
	})
	victims := make(map[uint32]bool)
	var live, gain int64
	for _, seg := range emptiestFirst {
		if s.space.Garbage-gain <= goal.Garbage || live+seg.live > usualLive && gain >= index.DiskBlock {
			break
		}
		worthCopying := seg.garbage() >= seg.live/32 || seg.size < overhead
		if worthCopying && (goal.MaxLive == 0 || live+seg.live <= goal.MaxLive) {
			seg.isVictim, victims[seg.number] = true, true
			live, gain = live+seg.live, gain+seg.garbage()
		}
	}
	s.recountLocked()
	return victims
}

// ClearVictims counts the victims' garbage again, after a compaction has failed.
func (s *Store) ClearVictims() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearVictimsLocked()
}

func (s *Store) clearVictimsLocked() {
	for _, seg := range s.segments {
		seg.isVictim = false
	}
	s.recountLocked()
}
