package segment

import (
	"errors"
	"os"
	"sync"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/mapped"
)

// mapBelow is the size under which a copy into the mapping beats a system call.
// On ext4, 200 bytes take 0.5 µs against 2.1, and 4 KiB take 10 against 6.
const mapBelow = 1 << 10

// A head appends to one segment at a time.
type head struct {
	store *Store
	// durable is set if the head is ever synced. It then does not write through
	// the mapping, which only Linux promises to sync.
	durable bool

	mu         sync.Mutex
	segment    *Segment // nil until the next append
	file       vfs.File
	mapping    vfs.Mapping // the segment's, if it may be written through
	end        int64
	capacity   int64
	nameSynced bool
	sealErr    error // the failure to sync a sealed segment, for the next sync to report
}

func (h *head) append(values [][]byte, sync bool) (index.Extent, error) {
	var size int64
	for _, v := range values {
		size += int64(len(v))
	}
	if size == 0 {
		values, size = [][]byte{{0}}, 1
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.segment == nil || h.end+size > h.capacity {
		h.sealLocked()
		if err := h.createLocked(size); err != nil {
			return index.Extent{}, err
		}
	}
	err := h.writeLocked(values)
	if err == nil && sync {
		err = h.syncLocked()
	}
	if err != nil {
		h.sealLocked()
		return index.Extent{}, err
	}
	extent := index.Extent{Segment: h.segment.number, Offset: uint32(h.end)}
	h.end += size
	s := h.store
	s.mu.Lock()
	defer s.mu.Unlock()
	h.segment.used += size
	h.segment.live += size
	s.used += size
	return extent, nil
}

func (h *head) writeLocked(values [][]byte) error {
	at := h.end
	for _, v := range values {
		viaMapping := h.mapping != nil && len(v) < mapBelow
		if viaMapping && mapped.Copy(h.mapping[at:], v) != nil {
			// A system call names the cause or, if the file was cut, extends it.
			viaMapping, h.mapping = false, nil
		}
		if !viaMapping {
			if _, err := h.file.WriteAt(v, at); err != nil {
				return err
			}
		}
		at += int64(len(v))
	}
	return nil
}

// createLocked starts a segment with room for at least size bytes.
func (h *head) createLocked(size int64) error {
	s := h.store
	if err := s.dir.CheckOwned(); err != nil {
		return err
	}
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	s.mu.Lock()
	for taken := true; taken; taken = s.last == 0 || s.segments[s.last] != nil {
		s.last++ // it wraps round after four billion
	}
	s.mu.Unlock()
	path := s.dir.SegmentFile(s.last)
	f, err := s.dir.Create(path)
	if err != nil {
		return err
	}
	if err := h.startLocked(f, s.last, 0, size); err != nil {
		return errors.Join(err, f.Close(), s.dir.Remove(path))
	}
	return nil
}

// startLocked appends to f from end on, where it makes room for at least size bytes.
func (h *head) startLocked(f vfs.File, number uint32, end, size int64) error {
	s := h.store
	capacity := max(s.capacity(), end+size)
	err := f.Allocate(capacity)
	if err != nil {
		capacity = end + size // the disk may be nearly full
		err = f.Allocate(capacity)
	}
	if err != nil {
		return err
	}
	seg, err := newSegment(s.dir.FS, f, number, capacity, !h.durable)
	if err != nil {
		return err
	}
	seg.isHead = true
	s.mu.Lock()
	old := s.segments[number]
	if old != nil {
		seg.used, seg.live = old.used, old.live
	}
	s.segments[number] = seg
	s.publishLocked()
	s.mu.Unlock()
	if old != nil {
		old.Unpin()
	}
	h.segment, h.file, h.end, h.capacity, h.nameSynced = seg, f, end, capacity, false
	if !h.durable {
		h.mapping = seg.source.data
	}
	return nil
}

// Resume goes on appending to the newest segment, if it has room, so that many
// short runs do not leave a small file each. It must directly follow Restore.
func (s *Store) Resume() {
	seg := s.segments[s.last]
	if seg == nil || seg.used >= s.capacity() {
		return
	}
	f, err := s.dir.FS.OpenFile(s.dir.SegmentFile(s.last), os.O_RDWR, 0)
	if err == nil && s.fresh.startLocked(f, s.last, seg.used, 0) != nil {
		_ = f.Close() // a new segment will do
	}
}

func (h *head) syncLocked() error {
	err := h.sealErr
	h.sealErr = nil
	if err != nil || h.segment == nil {
		return err
	}
	err = h.file.Sync()
	if err == nil && !h.nameSynced {
		err = h.store.dir.Sync()
		h.nameSynced = err == nil
	}
	return err
}

// sealLocked ends the appends to the head's segment, if it has one.
func (h *head) sealLocked() {
	if h.segment == nil {
		return
	}
	if h == &h.store.survivors { // the only one that syncs later than it appends
		h.sealErr = h.syncLocked()
	}
	if h.end < h.capacity {
		_ = h.file.Truncate(h.end) // Windows refuses while it is mapped, and the tail stays
	}
	_ = h.file.Close() // checksums catch a write that is lost here
	s := h.store
	s.mu.Lock()
	defer s.mu.Unlock()
	h.segment.isHead = false
	s.noteIfDeadLocked(h.segment)
	h.segment, h.file, h.mapping = nil, nil, nil
}
