package segment

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// Load opens the directory's segments, and asks isLive about each of their records,
// which is valid only during that call. A record that a compaction has copied comes
// before its copy, which may not be on the disk yet. Nothing else may use the store
// meanwhile.
func (s *Store) Load(valueCount int, isLive func(*Record) bool) error {
	numbers, err := s.list()
	if err != nil {
		return err
	}
	in := scanner{record: Record{Contents: index.Contents{Values: make([]index.Value, valueCount)}}}
	for _, number := range numbers {
		s.last = number
		if err := s.load(number, &in, isLive); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	s.recountLocked()
	s.publishLocked()
	return nil
}

// DeleteAll takes the place of Load if no packed journal describes the segments.
// They must be gone before new ones use their records' versions again.
func (s *Store) DeleteAll() error {
	numbers, err := s.list()
	if err != nil || len(numbers) == 0 {
		return err
	}
	for _, number := range numbers {
		err = errors.Join(err, s.dir.Remove(s.dir.SegmentFile(number)))
	}
	return errors.Join(err, s.dir.Sync())
}

func (s *Store) list() (numbers []uint32, err error) {
	err = s.dir.EachFile(1, func(_ string, name cachedir.Name) error {
		if name.Kind == cachedir.Segment {
			numbers = append(numbers, name.Number)
		}
		return nil
	})
	slices.Sort(numbers)
	return numbers, err
}

func (s *Store) load(number uint32, in *scanner, isLive func(*Record) bool) error {
	f, err := vfs.Open(s.dir.FS, s.dir.SegmentFile(number))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if number == reserveNumber {
		s.reserve.size.Store(info.Size())
		return nil
	}
	seg, err := openSegment(s.dir.FS, f, number, min(info.Size(), maxSize))
	if err != nil {
		return err
	}
	s.segments[number] = seg
	seg.gap, err = in.scan(f, number, seg.size, func(r *Record, size int64) {
		if isLive(r) {
			seg.live += size
		}
	})
	return err
}

// Resume goes on appending to the segment that has the most room, so that many short
// runs do not leave a file each.
func (s *Store) Resume() {
	var best *Segment
	for _, seg := range s.segments {
		if seg.gap.size() > seg.size/16 && (best == nil || seg.gap.size() > best.gap.size()) {
			best = seg
		}
	}
	if best == nil {
		return
	}
	f, err := s.dir.Hold(s.dir.SegmentFile(best.number), os.O_RDWR)
	if err == nil { // or else a new segment will do
		s.head.startLocked(f, best, best.gap)
	}
}

// A scanner reads the records of one segment after another.
type scanner struct {
	record Record
	buffer []byte
}

// scan calls visit for each whole record, with the bytes that it and its values take.
// It skips damage a byte at a time, until a CRC matches again.
func (in *scanner) scan(file io.ReaderAt, number uint32, size int64, visit func(*Record, int64)) (gap, error) {
	r, g := &in.record, gap{back: size}
	for at := int64(0); at < g.back; {
		n := int(min(g.back-at, 8*maxRecord))
		in.buffer = slices.Grow(in.buffer[:0], n)
		b := in.buffer[:n]
		if _, err := file.ReadAt(b, at); err != nil {
			return g, err
		}
		last := at+int64(n) == g.back
		for at < g.back && (last || len(b) >= maxRecord) {
			step := countZeros(b)
			if step == 0 {
				step = r.parse(b, number, at)
				if step > 0 {
					g.note(r, at, int64(step), size, visit)
				}
			}
			step = max(step, 1)
			b, at = b[step:], at+int64(step)
		}
	}
	return g, nil
}

// note narrows the gap by a record of this length, and visits it unless its values
// lie past the end of the segment.
func (g *gap) note(r *Record, at, length, end int64, visit func(*Record, int64)) {
	g.front = at + length
	if isInline(&r.Contents) {
		visit(r, length)
		return
	}
	g.back = min(g.back, int64(r.Extent.Offset))
	if int64(r.Extent.Offset)+r.PackedSize() <= end {
		visit(r, length+r.PackedSize())
	}
}

// countZeros returns how many zeros b starts with.
func countZeros(b []byte) (n int) {
	for b[0] == 0 && bytes.HasPrefix(b[n:], noBytes[:]) {
		n += len(noBytes)
	}
	for n < len(b) && b[n] == 0 {
		n++
	}
	return n
}
