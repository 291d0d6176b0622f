package lrudisk

import (
	"io"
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
	s.verified.Reset(&s.raw, snapshot.entry.Values[i].Size(), &s.raw)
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
	// A packed value is small enough to be verified before any of it is given out.
	if r := s.raw; r.offset == 0 && r.value().Packed() && r.value().Size()-int64(len(p)) >= verify.Tail {
		if _, err := r.snapshot.readAll(r.i); err != nil {
			return 0, err
		}
	}
	n, err := s.verified.Read(p)
	return n, s.raw.snapshot.dropIfCorrupt(err)
}

// A rawStream is both the source and the check of a verify.Reader.
type rawStream struct {
	snapshot *Snapshot
	i        int
	offset   int64
	sum      uint32 // of the bytes before offset
}

// Read fills p, which must not reach past the value's end.
func (r *rawStream) Read(p []byte) (int, error) {
	if err := r.snapshot.readAt(r.i, p, r.offset); err != nil {
		return 0, err
	}
	r.offset += int64(len(p))
	return len(p), nil
}

func (r *rawStream) value() index.Value { return r.snapshot.entry.Values[r.i] }

func (r *rawStream) Update(p []byte) { r.sum = index.ExtendSum(r.sum, p) }

func (r *rawStream) Verify() error {
	if v := r.value(); v.Summed() && r.sum != v.Sum() {
		return verify.ErrMismatch
	}
	return nil
}

// readAll returns the whole value, verified. There is no tail to withhold, so it
// spares the allocation of a verify.Reader.
func (r *rawStream) readAll() ([]byte, error) {
	s, v := r.snapshot, r.value()
	if v.Packed() {
		data, err := s.segment.Clone(s.entry.Offset(r.i), v.Size())
		if err != nil {
			return nil, err
		}
		r.Update(data)
		return r.verified(data)
	}
	data := make([]byte, v.Size())
	for chunk := range slices.Chunk(data, 256<<10) { // still in the processor's cache for the checksum
		if _, err := r.Read(chunk); err != nil {
			return nil, err
		}
		r.Update(chunk)
	}
	return r.verified(data)
}

func (r *rawStream) verified(data []byte) ([]byte, error) {
	if err := r.Verify(); err != nil {
		return nil, err
	}
	return data, nil
}
