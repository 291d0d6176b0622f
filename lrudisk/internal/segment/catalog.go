package segment

import (
	"math/bits"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A catalog finds segments by number, with no lock, as it never changes. It is a hash table
// that is probed linearly from the number's lowest bits, and is at most a quarter full.
type catalog []*Segment

func newCatalog(segments map[uint32]*Segment) *catalog {
	c := make(catalog, 4<<bits.Len(uint(len(segments))))
	for number, seg := range segments {
		at := number
		for *c.at(at) != nil {
			at++
		}
		*c.at(at) = seg
	}
	return &c
}

func (c catalog) at(n uint32) **Segment { return &c[n&uint32(len(c)-1)] }

// find returns a segment whose number is this one in the bits of mask, or nil.
func (c catalog) find(number, mask uint32) *Segment {
	for at := number; ; at++ {
		if seg := *c.at(at); seg == nil || seg.number&mask == number {
			return seg
		}
	}
}

// Prefetch starts loading the first bytes at h, which may be any hint.
func (s *Store) Prefetch(h index.Hint) {
	seg := s.published.Load().find(h.Segment(), index.HintSegments-1)
	if seg != nil && h.Offset() < len(seg.source.data) {
		data := seg.source.data[h.Offset():]
		prefetch.Slice(data[:min(len(data), maxInline)])
	}
}
