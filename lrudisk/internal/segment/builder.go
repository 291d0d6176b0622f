package segment

import (
	"bufio"
	"errors"
	"slices"

	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A Builder writes one whole segment, as a compaction does. What it copies has
// survived for a while, and so is best kept apart from new commits.
type Builder struct {
	store   *Store
	segment *Segment
	file    *cachedir.HeldFile
	records *bufio.Writer
	gap     gap

	record, values []byte // buffers
}

// Build starts a segment for commits whose [Size]s come to at most size. It takes
// the reserve, until [Store.RenewReserve]. The builder must be closed.
func (s *Store) Build(size int64) (*Builder, error) {
	seg, f, err := s.create(func(path string) (int64, error) { return size, s.reserve.lend(path, size) })
	if err != nil {
		return nil, err
	}
	return &Builder{store: s, segment: seg, file: f, records: bufio.NewWriterSize(f, 64<<10), gap: gap{back: size}}, nil
}

// Path returns that of the segment's file.
func (b *Builder) Path() string { return b.file.Name() }

// Add writes a commit, given its packed values end to end, and sets c.Extent. It
// returns the commit's [Size].
func (b *Builder) Add(key string, c *index.Contents, packed []byte) (size int64, err error) {
	b.record = appendDescription(b.record[:0], key, c)
	size = sizeWith(b.record, c)
	if size > b.gap.size() {
		return 0, errors.New("a new segment is too small for what it is to hold")
	}
	b.record = b.gap.place(b.segment.number, b.record, c, [][]byte{packed})
	if !isInline(c) {
		_, err = b.file.WriteAt(packed, b.gap.back)
	}
	if err == nil {
		_, err = b.records.Write(b.record)
	}
	return size, err
}

// Copy is Add for a commit in another segment, which the store must not release
// meanwhile. It fails with errs.Corrupt if the commit is damaged.
func (b *Builder) Copy(key string, c *index.Contents) (size int64, err error) {
	n := int(c.PackedSize())
	b.values = slices.Grow(b.values[:0], n)[:n]
	if err := b.store.find(c.Extent.Segment).readVerified(b.values, c); err != nil {
		return 0, err
	}
	return b.Add(key, c, b.values)
}

// readVerified fills p with the packed values of c.
func (s *Segment) readVerified(p []byte, c *index.Contents) error {
	if err := s.Read(p, int64(c.Extent.Offset)); err != nil {
		return err
	}
	for _, v := range c.Values {
		if !v.Packed() {
			continue
		}
		if index.ExtendSum(0, p[:v.Size()]) != v.Sum() {
			return verify.ErrMismatch
		}
		p = p[v.Size():]
	}
	return nil
}

// Finish returns when the segment is on the disk. If it succeeds, all that has been
// added counts as live.
func (b *Builder) Finish() error {
	err := b.records.Flush()
	if err == nil {
		err = b.file.Sync()
	}
	if err == nil {
		b.store.change(b.segment, func(seg *Segment) { seg.live, seg.room = seg.size-b.gap.size(), b.gap.size() })
	}
	return err
}

// Close ends the building. A segment that has not been finished is then dead.
func (b *Builder) Close() {
	_ = b.file.Close() // Finish has synced it, or else it is not wanted
	b.store.change(b.segment, (*Segment).seal)
}
