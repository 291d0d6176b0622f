package derived

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"io"

	"github.com/larder/larder/internal/errs"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A checksum is the CRC-32C and the IEEE CRC-32 of some content. Their polynomials have no common
// factor, so together they are a 64-bit CRC, which processors compute ten times as fast as SHA-256.
// Reads rely on it: they guard against damage, and a forger could rewrite the index as well.
type checksum struct{ castagnoli, ieee uint32 }

func (s *checksum) Write(p []byte) (int, error) {
	*s = checksum{crc32.Update(s.castagnoli, castagnoli, p), crc32.Update(s.ieee, crc32.IEEETable, p)}
	return len(p), nil
}

func (s *checksum) Sum(b []byte) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, s.castagnoli), s.ieee)
}

// A summer is a checksum or a hash.Hash. Its Write does not fail.
type summer interface {
	io.Writer
	Sum([]byte) []byte
}

// holdBack is how much of its end a verifier keeps until it has checked the whole. More than the
// last byte, so that a decoder that never asks for a final newline still learns of damage.
const holdBack = 4096

// A verifier reads exactly an object's size from src, and fails with ErrCorrupt before the end
// unless it has the object's sum. A file that cannot be read counts as damaged too.
type verifier struct {
	src  io.Reader
	sum  summer
	want []byte
	left int64  // to be read from src
	tail []byte // verified, and not yet returned
	err  error  // what follows tail
}

func newVerifier(x content, src io.Reader) *verifier {
	if x.byDigest {
		return &verifier{src: src, sum: sha256.New(), want: x.Digest[:], left: x.Size}
	}
	return &verifier{src: src, sum: new(checksum), want: x.blob.checksum.Sum(nil), left: x.Size}
}

func (v *verifier) Read(p []byte) (int, error) {
	if len(v.tail) > 0 {
		n := copy(p, v.tail)
		v.tail = v.tail[n:]
		return n, nil
	}
	if v.err != nil {
		return 0, v.err
	}
	p = p[:min(int64(len(p)), v.left, chunkSize)]
	if v.err = v.fill(p); v.err != nil {
		return 0, v.err
	}
	if v.left >= holdBack {
		return len(p), nil
	}
	tail := make([]byte, v.left)
	if v.err = v.fill(tail); v.err != nil {
		return 0, v.err
	}
	if !bytes.Equal(v.sum.Sum(nil), v.want) {
		v.err = errAltered
		return 0, v.err
	}
	v.tail, v.err = tail, io.EOF
	if len(p) == 0 && len(tail) == 0 {
		return 0, io.EOF
	}
	return len(p), nil
}

func (v *verifier) fill(p []byte) error {
	if _, err := io.ReadFull(v.src, p); err != nil {
		// The cause is not wrapped: an io.EOF in the chain could pass for a proper end.
		return errs.Because(ErrCorrupt, "reading the content: %s", err.Error())
	}
	_, _ = v.sum.Write(p)
	v.left -= int64(len(p))
	return nil
}
