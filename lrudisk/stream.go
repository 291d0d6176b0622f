package lrudisk

import (
	"io"

	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A stream reads one value of a snapshot from start to end, and verifies it.
// It reads by offset, so that Reader, Bytes and File do not disturb each other.
type stream struct {
	verified verify.Reader
	raw      rawStream
}

// streams has a stream for each value of a snapshot.
type streams struct {
	all []stream
	one [1]stream // backs all if there is one value, to spare an allocation
}

func newStreams(snapshot *Snapshot) *streams {
	s := new(streams)
	s.all = s.one[:]
	if n := len(snapshot.values()); n > 1 {
		s.all = make([]stream, n)
	}
	for i := range s.all {
		s.all[i].init(snapshot, i)
	}
	return s
}

func (s *stream) init(snapshot *Snapshot, i int) {
	s.raw = rawStream{snapshot: snapshot, i: i}
	s.verified.Reset(&s.raw, snapshot.size(i), &s.raw)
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
	r := &s.raw
	if r.snapshot.closed.Load() {
		return 0, ErrClosed
	}
	// A packed value is small enough to be verified before any of it is given out.
	if r.offset == 0 && r.value().Packed() && r.value().Size()-int64(len(p)) >= verify.Tail {
		if err := r.snapshot.verifySmall(r.i); err != nil {
			return 0, err
		}
	}
	n, err := s.verified.Read(p)
	return n, r.snapshot.dropIfCorrupt(err)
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

func (r *rawStream) value() index.Value { return r.snapshot.values()[r.i] }

func (r *rawStream) Update(p []byte) { r.sum = index.ExtendSum(r.sum, p) }

func (r *rawStream) Verify() error { return checkSum(r.value(), r.sum) }
