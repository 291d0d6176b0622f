package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A stream reads one value of a snapshot from start to end, and verifies it.
// It reads by offset, so that Reader, Bytes and File do not disturb each other.
type stream struct {
	verified verify.Reader
	raw      rawStream
}

func (s *stream) init(snapshot *Snapshot, i int) {
	s.raw = rawStream{snapshot: snapshot, i: i}
	s.verified.Reset(&s.raw, snapshot.entry.values[i].Size(), &s.raw)
}

// Read implements the reader that [Snapshot.Reader] describes.
func (s *stream) Read(p []byte) (int, error) {
	n, err := s.read(p)
	if err == io.EOF { //nolint:errorlint // a Reader returns it unwrapped
		return n, err
	}
	return n, wrap("read", s.raw.snapshot.key, err)
}

func (s *stream) read(p []byte) (int, error) {
	if s.raw.snapshot.closed.Load() {
		return 0, ErrClosed
	}
	n, err := s.verified.Read(p)
	if errors.Is(err, ErrCorrupt) {
		s.raw.snapshot.dropEntry(err)
	}
	return n, err
}

// A rawStream is both the source and the check of a verify.Reader.
type rawStream struct {
	snapshot *Snapshot
	i        int
	offset   int64
	sum      uint32 // of the bytes before offset
}

func (r *rawStream) Read(p []byte) (int, error) {
	n, err := r.snapshot.files[r.i].ReadAt(p, r.offset)
	r.offset += int64(n)
	if errors.Is(err, fs.ErrClosed) {
		err = ErrClosed
	}
	return n, err
}

func (r *rawStream) Update(p []byte) { r.sum = index.ExtendSum(r.sum, p) }

func (r *rawStream) Verify() error {
	if v := r.snapshot.entry.values[r.i]; v.Summed() && r.sum != v.Sum() {
		return verify.ErrMismatch
	}
	return nil
}

// readAll returns the whole value, verified. There is no tail to withhold, so it
// spares the allocation of a verify.Reader.
func (r *rawStream) readAll() ([]byte, error) {
	data := make([]byte, r.snapshot.entry.values[r.i].Size())
	for chunk := range slices.Chunk(data, 256<<10) { // still in the processor's cache for the checksum
		_, err := r.Read(chunk)
		if errors.Is(err, io.EOF) {
			err = verify.ErrShort
		}
		if err != nil {
			return nil, err
		}
		r.Update(chunk)
	}
	if err := r.Verify(); err != nil {
		return nil, err
	}
	return data, nil
}
