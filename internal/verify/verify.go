// Package verify streams content whose checksum is known only at its end, in
// such a way that nobody can read damaged content to the end.
//
//	r := verify.NewReader(file, size, verify.Sum(sha256.New(), digest))
//	_, err := io.Copy(dst, r) // matches errs.Corrupt if the content is damaged
package verify

import (
	"bytes"
	"io"
	"slices"

	"github.com/larder/larder/internal/errs"
)

const (
	// Tail is how many of the last bytes are withheld until the content has
	// passed its check. It is more than one because a decoder may never ask for
	// a trailer or a final newline, and must still learn of damage.
	Tail = 4096
	// chunkSize keeps what was just read in the processor's cache for the check.
	chunkSize = 256 << 10
)

// The ways in which content can be damaged. Both match [errs.Corrupt].
var (
	ErrShort    = errs.Because(errs.Corrupt, "the content is shorter than recorded")
	ErrMismatch = errs.Because(errs.Corrupt, "the content does not match its checksum")
)

// A Check is given all of the content in order, and then judges it.
type Check interface {
	Update(p []byte)
	Verify() error
}

// A Hash is the part of [hash.Hash] that [Sum] needs.
type Hash interface {
	io.Writer
	Sum(b []byte) []byte
}

// Sum returns a Check that fails with [ErrMismatch] unless h sums to want.
func Sum(h Hash, want []byte) Check { return &sumCheck{h, want} }

type sumCheck struct {
	hash Hash
	want []byte
}

func (c *sumCheck) Update(p []byte) { _, _ = c.hash.Write(p) } // a hash's Write never fails

func (c *sumCheck) Verify() error {
	if !bytes.Equal(c.hash.Sum(nil), c.want) {
		return ErrMismatch
	}
	return nil
}

// A Reader reads content of a known size, and no byte more. It returns the last
// [Tail] bytes only after the check has passed. The errors of the source and of
// the check are returned as they are, by every later Read too.
type Reader struct {
	src   io.Reader
	check Check
	left  int64  // still to be read from src
	tail  []byte // verified, and not yet returned
	err   error  // follows tail; io.EOF once the check has passed
}

// NewReader returns a Reader of the next size bytes of src.
func NewReader(src io.Reader, size int64, check Check) *Reader {
	r := new(Reader)
	r.Reset(src, size, check)
	return r
}

// Reset is [NewReader] for a Reader that is part of another struct.
func (r *Reader) Reset(src io.Reader, size int64, check Check) {
	*r = Reader{src: src, check: check, left: size}
}

// Read fills p unless the content ends first. If it fails, it clears p.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.tail) > 0 {
		n := copy(p, r.tail)
		r.tail = r.tail[n:]
		return n, nil
	}
	if r.err != nil {
		return 0, r.err
	}
	empty := r.left == 0
	p = p[:min(int64(len(p)), r.left)]
	r.err = r.fill(p)
	if r.err == nil && r.left < Tail {
		r.err = r.finish()
	}
	if empty || r.Err() != nil {
		clear(p)
		return 0, r.err
	}
	return len(p), nil
}

// Err returns the failure that Read has met, if any.
func (r *Reader) Err() error {
	if r.err == io.EOF { //nolint:errorlint // an error that wraps io.EOF is a broken connection
		return nil
	}
	return r.err
}

// finish reads the rest into the tail, and returns io.EOF if the check passes.
func (r *Reader) finish() error {
	tail := make([]byte, r.left)
	if err := r.fill(tail); err != nil {
		return err
	}
	if err := r.check.Verify(); err != nil {
		return err
	}
	r.tail = tail
	return io.EOF
}

func (r *Reader) fill(p []byte) error {
	for chunk := range slices.Chunk(p, chunkSize) {
		_, err := io.ReadFull(r.src, chunk)
		if err == io.EOF || err == io.ErrUnexpectedEOF { // unwrapped, as in Err
			return ErrShort
		}
		if err != nil {
			return err
		}
		r.check.Update(chunk)
		r.left -= int64(len(chunk))
	}
	return nil
}
