package segment

import (
	"errors"
	"io/fs"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/prefetch"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// The bounds of a new segment's capacity.
const (
	minCapacity = 4 << 10
	maxCapacity = 32 << 20
)

// A Store is the segments of a directory. It is safe for concurrent use.
//
// Lock order: a head's mu, namesMu, mu. No I/O happens under mu, so Free
// may be called under the cache's lock.
type Store struct {
	dir *cachedir.Dir
	// New values and those that survive compaction go to different heads, as the
	// survivors tend to live much longer.
	fresh, survivors head

	maxBytes atomic.Int64
	garbage  atomic.Int64 // freed bytes, but for those in victims
	dead     atomic.Bool  // some segment may have no live bytes

	published atomic.Pointer[map[uint32]*Segment] // a copy of segments, for hits to read with no lock

	namesMu sync.Mutex // held to create a file, or to delete an orphan
	last    uint32     // the highest number in use; guarded by namesMu

	mu       sync.Mutex
	segments map[uint32]*Segment
	used     int64 // the sum over segments
}

// NewStore returns a store with no segments; see [Store.Restore]. If durable is
// set, Append waits for the disk.
func NewStore(dir *cachedir.Dir, maxBytes int64, durable bool) *Store {
	s := &Store{dir: dir, segments: make(map[uint32]*Segment)}
	s.fresh.store, s.fresh.durable = s, durable
	s.survivors.store, s.survivors.durable = s, true
	s.maxBytes.Store(maxBytes)
	s.publishLocked()
	return s
}

func (s *Store) publishLocked() { s.published.Store(new(maps.Clone(s.segments))) }

// SetMaxBytes tells the store the cache's limit, to which it fits new segments.
func (s *Store) SetMaxBytes(n int64) { s.maxBytes.Store(n) }

// capacity returns the size for a new segment. Unused capacity takes disk space,
// so it is a small part both of what is stored and of the limit.
func (s *Store) capacity() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := min(max(s.used/8, 64<<10), s.maxBytes.Load()/64, maxCapacity)
	return max(n/minCapacity, 1) * minCapacity
}

// Restore counts the extents that a journal names as live, and opens their
// segments. It calls lost for each extent that is not on the disk. Nothing else
// may use the store meanwhile.
func (s *Store) Restore(x *index.Index, lost func(index.ID)) error {
	var seg *Segment
	missing := make(map[uint32]bool)
	for id := range x.Range(0, x.End()) {
		c := x.Contents(id)
		n := c.Extent.Segment
		if n == 0 {
			continue
		}
		if seg == nil || seg.number != n {
			s.last, seg = max(s.last, n), s.segments[n]
		}
		if seg == nil && !missing[n] {
			var err error
			seg, err = s.open(n)
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			missing[n] = seg == nil
		}
		if size := c.PackedSize(); seg != nil && int64(c.Extent.Offset)+size <= seg.used {
			seg.live += size
		} else {
			lost(id)
		}
	}
	s.clearVictimsLocked()
	s.publishLocked()
	return nil
}

func (s *Store) open(number uint32) (*Segment, error) {
	f, err := vfs.Open(s.dir.FS, s.dir.SegmentFile(number))
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fs.ErrNotExist
	}
	seg, err := newSegment(s.dir.FS, f, number, info.Size(), false)
	if err != nil {
		return nil, err
	}
	seg.used = info.Size()
	s.segments[number] = seg
	s.used += seg.used
	return seg, nil
}

// Append writes the values end to end, and counts them as live. If they are all
// empty it writes one byte, so that no two extents are the same.
func (s *Store) Append(values ...[]byte) (index.Extent, error) {
	return s.fresh.append(values, s.fresh.durable)
}

// AppendSurvivors is Append for what a compaction copies. The bytes are on the
// disk after [Store.SyncSurvivors].
func (s *Store) AppendSurvivors(data []byte) (index.Extent, error) {
	return s.survivors.append([][]byte{data}, false)
}

// SyncSurvivors waits for the disk.
func (s *Store) SyncSurvivors() error {
	s.survivors.mu.Lock()
	defer s.survivors.mu.Unlock()
	return s.survivors.syncLocked()
}

// Pin returns a segment that has live bytes, and keeps it readable until Unpin.
func (s *Store) Pin(number uint32) *Segment {
	seg := (*s.published.Load())[number]
	seg.pins.Add(1)
	return seg
}

// Prefetch starts loading the first bytes at e, which may be any extent.
func (s *Store) Prefetch(e index.Extent) {
	const most = 256 // to load all of a 4 KiB value gains nothing
	if seg := (*s.published.Load())[e.Segment]; seg != nil && int(e.Offset) < len(seg.source.data) {
		data := seg.source.data[e.Offset:]
		prefetch.Slice(data[:min(len(data), most)])
	}
}

// Free ends the life of size bytes at e. It ignores the zero extent, and those
// that Restore has reported lost or has yet to see.
func (s *Store) Free(e index.Extent, size int64) {
	if e.Segment == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	seg := s.segments[e.Segment]
	if seg == nil || int64(e.Offset)+size > seg.used {
		return
	}
	seg.live -= size
	if !seg.isVictim {
		s.garbage.Add(size)
	}
	s.noteIfDeadLocked(seg)
}

func (s *Store) noteIfDeadLocked(seg *Segment) {
	if seg.live == 0 && !seg.isHead {
		s.dead.Store(true)
	}
}

// Seal makes the next values go to new segments. If onlyEmpty is set, it leaves
// the heads that have live bytes.
func (s *Store) Seal(onlyEmpty bool) {
	s.sealIf(func(seg *Segment) bool { return !onlyEmpty || seg.live == 0 })
}

// sealIf calls choose under s.mu.
func (s *Store) sealIf(choose func(*Segment) bool) {
	for _, h := range []*head{&s.fresh, &s.survivors} {
		h.mu.Lock()
		s.mu.Lock()
		chosen := h.segment != nil && choose(h.segment)
		s.mu.Unlock()
		if chosen {
			h.sealLocked()
		}
		h.mu.Unlock()
	}
}

// DeleteIfOrphan deletes the file of a segment that the store does not have.
func (s *Store) DeleteIfOrphan(number uint32) error {
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	s.mu.Lock()
	known := s.segments[number] != nil
	s.mu.Unlock()
	if known {
		return nil
	}
	return s.dir.Remove(s.dir.SegmentFile(number))
}

// Close gives up every segment. Those that are pinned stay readable.
func (s *Store) Close() {
	s.Seal(false)
	s.release(func(*Segment) bool { return true })
}

// release gives up the segments that choose picks, under s.mu, and returns them.
func (s *Store) release(choose func(*Segment) bool) (released []*Segment) {
	s.mu.Lock()
	s.dead.Store(false)
	for number, seg := range s.segments {
		if choose(seg) {
			released = append(released, seg)
			delete(s.segments, number)
			s.used -= seg.used
			if !seg.isVictim {
				s.garbage.Add(seg.live - seg.used)
			}
		}
	}
	s.publishLocked()
	s.mu.Unlock()
	for _, seg := range released {
		seg.Unpin()
	}
	return released
}
