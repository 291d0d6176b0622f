package segment

import (
	"errors"
	"os"
	"sync"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// mapBelow is the size under which a copy into the mapping beats a system call.
// On ext4, 200 bytes take 0.5 µs against 2.1, and 4 KiB take 11 against 3.5.
const mapBelow = 1 << 10

// zeroStep is how much of a segment is zeroed at a time.
const zeroStep = 64 << 10

var errNoVersions = errs.Because(errs.TooLarge, "the directory has taken the %d commits that it can", int64(index.MaxVersion))

// A head appends new commits to one segment at a time.
type head struct {
	store *Store
	// durable is set if each append waits for the disk. The head then does not write
	// through a mapping, which only Linux promises to sync.
	durable bool

	mu         sync.Mutex
	segment    *Segment // nil until the next append
	file       *cachedir.HeldFile
	mapping    vfs.Mapping // nil unless it may be written through
	gap        gap
	untouched  gap // the part of it that has not been zeroed
	nameSynced bool
	buffer     []byte
}

// Append writes a commit, given its packed values in order, and counts it as live.
// It sets c.Extent if it succeeds.
func (s *Store) Append(key string, c *index.Contents, packed [][]byte) error {
	if c.Version > index.MaxVersion {
		return errNoVersions
	}
	h := &s.head
	h.mu.Lock()
	defer h.mu.Unlock()
	h.buffer = appendDescription(h.buffer[:0], key, c)
	size := sizeWith(h.buffer, c)
	if h.segment == nil || size > h.gap.size() {
		if err := h.createLocked(size); err != nil {
			return err
		}
	}
	err := h.writeLocked(c, packed)
	if err == nil && h.durable {
		err = h.syncLocked()
	}
	if err != nil {
		c.Extent = index.Extent{}
		h.sealLocked()
		return err
	}
	s.change(h.segment, func(seg *Segment) { seg.live, seg.room = seg.live+size, seg.room-size })
	return nil
}

func (h *head) writeLocked(c *index.Contents, packed [][]byte) error {
	front := h.gap.front
	h.buffer = h.gap.place(h.segment.number, h.buffer, c, packed)
	if err := h.zeroAheadLocked(); err != nil {
		return err
	}
	if !isInline(c) {
		at := h.gap.back
		for _, v := range packed {
			if err := h.writeAtLocked(v, at); err != nil {
				return err
			}
			at += int64(len(v))
		}
	}
	return h.writeAtLocked(h.buffer, front)
}

// zeroAheadLocked brings into memory, many pages at a time, what has just been taken from
// the gap and is about to be written. At the back that takes 1 µs off a Set of 4 KiB.
func (h *head) zeroAheadLocked() (err error) {
	u := &h.untouched
	if h.mapping != nil && h.gap.front > u.front {
		from := u.front
		u.front = min((h.gap.front/zeroStep+1)*zeroStep, u.back)
		err = cachedir.WriteZeros(h.file, from, u.front)
	}
	if h.gap.back < u.back {
		to := u.back
		u.back = h.gap.back
		if err == nil && h.mapping != nil && h.segment.size >= 16*zeroStep {
			u.back = max(u.back/zeroStep*zeroStep, min(u.front, to))
			err = cachedir.WriteZeros(h.file, u.back, to)
		}
	}
	return err
}

func (h *head) writeAtLocked(p []byte, at int64) error {
	if h.mapping != nil && len(p) < mapBelow {
		if vfs.CopyMapped(h.mapping[at:], p) == nil {
			return nil
		}
		h.unmapLocked() // a system call names the cause or, if the file was cut, extends it
	}
	_, err := h.file.WriteAt(p, at)
	return err
}

// createLocked starts a segment with room for at least need bytes.
func (h *head) createLocked(need int64) error {
	s := h.store
	size := s.sizeFor(need)
	seg, f, err := s.create(func(path string) (int64, error) {
		f, err := s.dir.Create(path)
		if err != nil {
			return 0, err
		}
		if resize(f, size) != nil {
			size = need // the disk may be nearly full
			err = resize(f, size)
		}
		return size, errors.Join(err, f.Close())
	})
	if err != nil {
		return err
	}
	h.sealLocked() // only now, as its gap may still serve on a full disk
	h.startLocked(f, seg, gap{back: seg.size})
	s.FitReserve()
	return nil
}

// resize gives f this length, and disk space for all of it.
func resize(f vfs.File, size int64) error {
	if err := f.Allocate(size); err != nil {
		return err
	}
	return f.Truncate(size)
}

// create adds an open segment, whose file makeFile puts at path and gives its size.
func (s *Store) create(makeFile func(path string) (size int64, err error)) (*Segment, *cachedir.HeldFile, error) {
	if err := s.dir.CheckOwned(); err != nil {
		return nil, nil, err
	}
	s.namesMu.Lock()
	defer s.namesMu.Unlock()
	for s.last++; s.last == reserveNumber || s.find(s.last) != nil; {
		s.last++ // it has wrapped round, after four billion
	}
	path := s.dir.SegmentFile(s.last)
	size, err := makeFile(path)
	if err != nil {
		return nil, nil, errors.Join(err, s.dir.Remove(path))
	}
	f, err := s.dir.Hold(path, os.O_RDWR)
	if err != nil {
		return nil, nil, errors.Join(err, s.dir.Remove(path))
	}
	seg, err := openSegment(s.dir.FS, f, s.last, size)
	if err != nil {
		return nil, nil, errors.Join(err, f.Close(), s.dir.Remove(path))
	}
	seg.isOpen, seg.room = true, size
	s.add(seg)
	return seg, f, nil
}

// startLocked appends to seg, whose file is f, from now on.
func (h *head) startLocked(f *cachedir.HeldFile, seg *Segment, g gap) {
	h.segment, h.file, h.gap, h.untouched, h.nameSynced = seg, f, g, g, false
	h.store.change(seg, func(seg *Segment) { seg.isOpen, seg.room = true, g.size() })
	if mapsFiles && !h.durable {
		h.mapping, _ = f.Map(int(seg.size), true) // without one, it makes system calls
	}
}

func (h *head) syncLocked() error {
	err := h.file.Sync()
	if err == nil && !h.nameSynced {
		err = h.store.dir.Sync()
		h.nameSynced = err == nil
	}
	return err
}

func (h *head) unmapLocked() {
	if h.mapping != nil {
		_ = h.mapping.Close() // what was written stays with the file
		h.mapping = nil
	}
}

// sealLocked ends the appends to the head's segment, if it has one.
func (h *head) sealLocked() {
	if h.segment == nil {
		return
	}
	h.unmapLocked()
	_ = h.file.Close() // checksums catch a write that is lost here
	h.store.change(h.segment, (*Segment).seal)
	h.segment, h.file = nil, nil
}

// sealIf makes the next commit go to a new segment, if choose says so of the present one.
func (h *head) sealIf(choose func(*Segment) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.segment != nil && choose(h.segment) {
		h.sealLocked()
	}
}

// SealIfDeleted keeps further commits from a segment whose file someone has deleted.
func (s *Store) SealIfDeleted() {
	s.head.sealIf(func(*Segment) bool {
		there, _ := s.dir.LeadsTo(s.head.file.Name(), s.head.file) // if in doubt, a new one will do
		return !there
	})
}

// SealIfEmpty lets the segment that is being appended to be deleted, if none of it is live.
func (s *Store) SealIfEmpty() {
	s.head.sealIf(func(seg *Segment) bool { return s.state(seg).live == 0 })
}
