package derived

import (
	"crypto/sha256"
	"hash"
	"io"

	"github.com/larder/larder/internal/errs"
)

// holdBack is how much of its end a verifier keeps until it has checked the whole. More than the
// last byte, so that a decoder that never asks for a final newline still learns of damage.
const holdBack = 4096

// A verifier reads exactly an object's size from src, and fails with ErrCorrupt before the end
// unless it has the object's digest. A file that cannot be read counts as damaged too.
type verifier struct {
	src    io.Reader
	hash   hash.Hash
	digest [32]byte
	left   int64  // to be read from src
	tail   []byte // verified, and not yet returned
	err    error  // what follows tail
}

func newVerifier(x content, src io.Reader) *verifier {
	return &verifier{src: src, hash: sha256.New(), digest: x.Digest, left: x.Size}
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
	var sum [32]byte
	if v.hash.Sum(sum[:0]); sum != v.digest {
		v.err = errs.Because(ErrCorrupt, "the content does not have its digest")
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
	v.hash.Write(p)
	v.left -= int64(len(p))
	return nil
}
