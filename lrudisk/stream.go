package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/vfs"
)

const (
	// tailSize is how much of a value's end is withheld until the checksum is
	// known. It is more than a byte because a decoder need not read a trailer.
	tailSize = 512
	// readChunk keeps what was just read in the processor's cache for the checksum.
	readChunk = 256 << 10
)

// A stream reads one value of a snapshot. It reads by offset, so that Reader,
// Bytes and File do not disturb each other.
type stream struct {
	snapshot *Snapshot
	value    value
	file     vfs.Reader

	progress
	tail []byte // verified, and not yet returned
	err  error  // the verdict, once the end has been read
}

// A progress is how much of a value has been read, and its checksum so far.
type progress struct {
	offset int
	sum    uint32
}

func (s *stream) open(path string) error {
	size, err := s.file.Open(s.snapshot.cache.dir.fs, path)
	if err == nil && size != int64(s.value.size) {
		return errWrongLength
	}
	return err
}

// Read implements the reader that [Snapshot.Reader] describes.
func (s *stream) Read(p []byte) (int, error) {
	switch {
	case s.snapshot.closed.Load():
		return 0, wrap("read", s.snapshot.key, ErrClosed)
	case len(s.tail) > 0:
		n := copy(p, s.tail)
		s.tail = s.tail[n:]
		return n, nil
	case s.err != nil:
		return 0, s.err
	}
	left := int(s.value.size) - s.offset
	p = p[:min(len(p), left)]
	var tail []byte
	if left-len(p) < tailSize {
		tail = make([]byte, left-len(p))
	}
	err := s.fill(&s.progress, p)
	if err == nil && len(tail) > 0 {
		err = s.fill(&s.progress, tail)
	}
	if err != nil {
		clear(p)
		s.err = wrap("read", s.snapshot.key, err)
		return 0, s.err
	}
	if s.offset == int(s.value.size) {
		s.tail, s.err = tail, io.EOF
	}
	if left == 0 {
		return 0, io.EOF
	}
	return len(p), nil
}

func (s *stream) readAll() ([]byte, error) {
	if s.snapshot.closed.Load() {
		return nil, ErrClosed
	}
	data := make([]byte, s.value.size)
	if err := s.fill(new(progress), data); err != nil {
		return nil, err
	}
	return data, nil
}

// fill reads the next len(p) bytes, and verifies the value if they end it.
func (s *stream) fill(at *progress, p []byte) error {
	for chunk := range slices.Chunk(p, readChunk) {
		switch _, err := s.file.ReadAt(chunk, int64(at.offset)); {
		case err == nil:
		case errors.Is(err, io.EOF):
			return s.condemn(errWrongLength)
		case errors.Is(err, fs.ErrClosed):
			return ErrClosed
		default:
			return err
		}
		at.offset, at.sum = at.offset+len(chunk), extendSum(at.sum, chunk)
	}
	if at.offset == int(s.value.size) && s.value.summed && at.sum != s.value.sum {
		return s.condemn(errWrongSum)
	}
	return nil
}

// condemn drops the entry, if the cache is still open, and returns cause.
func (s *stream) condemn(cause error) error {
	c := s.snapshot.cache
	_ = c.whileOpen(func() error {
		c.drop(s.snapshot.key, s.snapshot.commit, cause)
		return nil
	})
	return cause
}
