package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"
	"sync"

	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/index"
)

// size returns the length of value i. Only a fill's can be more than an index.Value holds.
func (s *Snapshot) size(i int) int64 {
	if s.unkept != nil {
		return s.unkept.spools[i].digest.Size
	}
	return s.values()[i].Size()
}

// offset returns where in the segment packed value i starts.
func (s *Snapshot) offset(i int) int64 {
	return int64(s.commit.Extent.Offset) + index.PackedSize(s.values()[:i])
}

// readAt fills p from value i, and verifies nothing.
func (s *Snapshot) readAt(i int, p []byte, offset int64) (err error) {
	switch {
	case s.unkept != nil:
		_, err = s.unkept.spools[i].ReadAt(p, offset)
	case s.values()[i].Packed():
		err = s.segment.Read(p, s.offset(i)+offset)
	default:
		_, err = s.files[i].ReadAt(p, offset)
	}
	switch {
	case err == nil:
	case errors.Is(err, io.EOF):
		return verify.ErrShort
	case errors.Is(err, fs.ErrClosed):
		return ErrClosed
	}
	return err
}

// readAll returns the whole of value i, verified.
func (s *Snapshot) readAll(i int) (data []byte, err error) {
	v := s.values()[i]
	switch {
	case s.closed.Load():
		return nil, ErrClosed
	case v.Packed():
		data, err = s.segment.Clone(s.offset(i), v.Size())
		if err == nil {
			err = checkSum(v, index.ExtendSum(0, data))
		}
	case s.size(i) > math.MaxInt:
		return nil, errValueTooLarge
	default:
		data = make([]byte, s.size(i))
		err = s.readVerified(i, data)
	}
	if err != nil {
		return nil, s.dropIfCorrupt(err)
	}
	return data, nil
}

// readVerified fills p, which has the length of value i.
func (s *Snapshot) readVerified(i int, p []byte) error {
	var sum uint32
	var offset int64
	for chunk := range slices.Chunk(p, 256<<10) { // still in the processor's cache for the checksum
		if err := s.readAt(i, chunk, offset); err != nil {
			return err
		}
		sum, offset = index.ExtendSum(sum, chunk), offset+int64(len(chunk))
	}
	return checkSum(s.values()[i], sum)
}

var blocks = sync.Pool{New: func() any { return new([blocksum.BlockSize]byte) }}

// verifySmall checks value i, if it has no more than one block.
func (s *Snapshot) verifySmall(i int) error {
	if s.size(i) > blocksum.BlockSize {
		return nil
	}
	block := blocks.Get().(*[blocksum.BlockSize]byte)
	defer blocks.Put(block)
	return s.dropIfCorrupt(s.readVerified(i, block[:s.size(i)]))
}

// dropIfCorrupt drops the entry if err shows it to be damaged, and returns err.
func (s *Snapshot) dropIfCorrupt(err error) error {
	if err != nil && errors.Is(err, ErrCorrupt) {
		s.dropEntry(err)
	}
	return err
}

// dropEntry does nothing once the cache is closed.
func (s *Snapshot) dropEntry(cause error) {
	_ = s.cache.gate.do(func() error {
		s.cache.store.drop(s.key, s.commit.Version, cause)
		return nil
	})
}
