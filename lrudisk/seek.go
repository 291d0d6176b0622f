package lrudisk

import (
	"io"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/blocksum"
)

// A seeker implements [Snapshot.ReadSeeker]. It reads whole blocks, and verifies
// each before it returns any of it.
type seeker struct {
	snapshot *Snapshot
	i        int
	offset   int64

	list  blocksum.List // nil until the first read, and for a value with no checksum
	block []byte        // verified; empty if there is none
	start int64         // of block
}

func (r *seeker) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += r.offset
	case io.SeekEnd:
		offset += r.snapshot.Size(r.i)
	default:
		offset = -1
	}
	if offset < 0 {
		return r.offset, wrap("seek", r.snapshot.key, errs.Because(ErrInvalid, "a negative offset, or an unknown whence"))
	}
	r.offset = offset
	return offset, nil
}

func (r *seeker) Read(p []byte) (int, error) {
	s := r.snapshot
	if s.closed.Load() {
		return 0, wrap("read", s.key, ErrClosed)
	}
	if r.offset >= s.Size(r.i) {
		return 0, io.EOF
	}
	if r.offset < r.start || r.offset >= r.start+int64(len(r.block)) {
		if err := r.loadBlock(int(r.offset / blocksum.BlockSize)); err != nil {
			r.block = r.block[:0]
			return 0, wrap("read", s.key, s.dropIfCorrupt(err))
		}
	}
	n := copy(p, r.block[r.offset-r.start:])
	r.offset += int64(n)
	return n, nil
}

func (r *seeker) loadBlock(n int) (err error) {
	s := r.snapshot
	v := s.values()[r.i]
	if r.list == nil && v.Summed() {
		r.list, err = s.cache.sums.of(s, r.i)
		if err != nil {
			return err
		}
	}
	r.start = int64(n) * blocksum.BlockSize
	size := int(min(s.size(r.i)-r.start, blocksum.BlockSize))
	r.block = slices.Grow(r.block[:0], size)[:size]
	if err := s.readAt(r.i, r.block, r.start); err != nil {
		return err
	}
	if v.Summed() && !r.list.Verify(n, r.block) {
		return verify.ErrMismatch
	}
	return nil
}
