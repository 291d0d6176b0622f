package segment

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

const (
	minCapacity = 16 << 10 // of a new segment, unless MaxBytes is very small
	maxCapacity = 32 << 20
	maxSize     = 1 << 30 // of any segment
)

// A Store is the segments of a directory. It is safe for concurrent use.
//
// Lock order: head.mu, namesMu, reserve.mu, mu. No I/O happens under mu, so Free
// may be called under the cache's lock.
type Store struct {
	dir     *cachedir.Dir
	head    head
	reserve reserve

	maxBytes  atomic.Int64
	published atomic.Pointer[catalog] // of segments

	namesMu sync.Mutex // held to create a file, or to delete an orphan
	last    uint32     // the highest number in use; guarded by namesMu

	mu       sync.Mutex
	segments map[uint32]*Segment
	space    Space // but for the reserve
}

// A Space says how the segments use the disk, in bytes.
type Space struct {
	Disk    int64 // all that their files take
	Live    int64 // the commits that have not been freed
	Garbage int64 // what a compaction could reclaim, beyond the one that is under way
	Dead    int   // the number of segments that [Store.ReleaseDead] would give up
}

// count adds a segment's share, times sign.
func (t *Space) count(seg *Segment, sign int64) {
	t.Disk += sign * inBlocks(seg.size)
	t.Live += sign * seg.live
	if !seg.isVictim {
		t.Garbage += sign * seg.garbage()
	}
	if seg.isDead() {
		t.Dead += int(sign)
	}
}

func inBlocks(size int64) int64 {
	return (size + index.DiskBlock - 1) / index.DiskBlock * index.DiskBlock
}

// NewStore returns a store with no segments; see [Store.Load]. If durable is
// set, Append waits for the disk.
func NewStore(dir *cachedir.Dir, maxBytes int64, durable bool) *Store {
	s := &Store{dir: dir, segments: make(map[uint32]*Segment)}
	s.head.store, s.head.durable, s.reserve.dir = s, durable, dir
	s.maxBytes.Store(maxBytes)
	s.publishLocked()
	return s
}

func (s *Store) publishLocked() { s.published.Store(newCatalog(s.segments)) }

func (s *Store) find(number uint32) *Segment { return s.published.Load().find(number, math.MaxUint32) }

// Space returns the store's use of the disk.
func (s *Store) Space() Space {
	s.mu.Lock()
	defer s.mu.Unlock()
	space := s.space
	space.Disk += inBlocks(s.reserve.size.Load())
	return space
}

func (s *Store) recountLocked() {
	s.space = Space{}
	for _, seg := range s.segments {
		s.space.count(seg, 1)
	}
}

func (s *Store) add(seg *Segment) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.segments[seg.number] = seg
	s.space.count(seg, 1)
	s.publishLocked()
}

// change has update change the segment's state.
func (s *Store) change(seg *Segment, update func(*Segment)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.space.count(seg, -1)
	update(seg)
	s.space.count(seg, 1)
}

func (s *Store) state(seg *Segment) state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return seg.state
}

// SetMaxBytes tells the store the cache's limit, to which it fits new segments.
func (s *Store) SetMaxBytes(n int64) { s.maxBytes.Store(n) }

// capacity returns the size for a new segment, of which the store already has about
// share times as much. Its gap takes disk space, so it is also a small part of the limit.
func (s *Store) capacity(share int64) int64 {
	return inBlocks(min(max(s.Space().Disk/share, minCapacity), s.maxBytes.Load()/128+1, maxCapacity))
}

// sizeFor returns the size for a new segment that commits of this size will fill.
func (s *Store) sizeFor(need int64) int64 {
	share := int64(8)
	if need < 128 { // the records already add half to such values
		share = 64
	}
	count := max(s.capacity(share)/need, min(16, s.maxBytes.Load()/128/need), 1)
	return inBlocks(count * need)
}

// Pin returns a segment that has live bytes, and keeps it readable until Unpin.
func (s *Store) Pin(number uint32) *Segment {
	seg := s.find(number)
	seg.pins.Add(1)
	return seg
}

// Free ends the life of a commit, if it is in a segment.
func (s *Store) Free(key string, c *index.Contents) {
	if c.Extent.Segment != 0 {
		s.FreeBytes(c.Extent.Segment, Size(key, c))
	}
}

// FreeBytes is Free for a commit whose [Size] is known.
func (s *Store) FreeBytes(number uint32, size int64) {
	if seg := s.find(number); seg != nil {
		s.change(seg, func(seg *Segment) { seg.live -= size })
	}
}

// DeleteIfOrphan deletes the file of a segment that the store does not have.
func (s *Store) DeleteIfOrphan(number uint32) error {
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	if number == reserveNumber {
		return s.reserve.deleteIfUnused()
	}
	if s.find(number) != nil {
		return nil
	}
	return s.dir.Remove(s.dir.SegmentFile(number))
}

// ReleaseDead gives up the segments that have no live bytes. It returns their
// files, which the caller deletes, and their size.
func (s *Store) ReleaseDead() (paths []string, size int64) {
	for _, seg := range s.release((*Segment).isDead) {
		paths = append(paths, s.dir.SegmentFile(seg.number))
		size += seg.size
	}
	return paths, size
}

// Close gives up every segment, and the reserve. Those that are pinned stay readable.
func (s *Store) Close() {
	s.head.sealIf(func(*Segment) bool { return true })
	s.release(func(*Segment) bool { return true })
	s.reserve.size.Store(0)
}

// release gives up the segments that choose picks, under s.mu, and returns them.
func (s *Store) release(choose func(*Segment) bool) (released []*Segment) {
	s.mu.Lock()
	for number, seg := range s.segments {
		if choose(seg) {
			released = append(released, seg)
			delete(s.segments, number)
			s.space.count(seg, -1)
		}
	}
	s.publishLocked()
	s.mu.Unlock()
	for _, seg := range released {
		seg.Unpin()
	}
	return released
}
