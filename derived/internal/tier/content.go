package tier

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"math"
	"sync"

	"github.com/klauspost/compress/zstd"
)

const (
	window    = 1 << 20 // what this release writes with
	maxWindow = 8 << 20 // what the format allows; it bounds a reader's memory
)

// A packer compresses and decompresses content. Its pools are not global,
// because a decoder holds a channel, and using that in a second testing/synctest
// bubble would crash a user's tests. With a concurrency of one, neither kind of
// coder starts a goroutine.
type packer struct{ encoders, decoders sync.Pool }

func (p *packer) encoder() (*zstd.Encoder, error) {
	if e, ok := p.encoders.Get().(*zstd.Encoder); ok {
		return e, nil
	}
	return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(window),
		zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithZeroFrames(true))
}

func (p *packer) decoder(packed io.Reader) (*zstd.Decoder, error) {
	if d, ok := p.decoders.Get().(*zstd.Decoder); ok {
		return d, d.Reset(packed)
	}
	return zstd.NewReader(packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
}

// compress writes obj's content, read from plain, to dst. It verifies what it
// reads, or local damage would be published under a good digest.
func (p *packer) compress(ctx context.Context, dst io.Writer, plain io.Reader, obj Object) error {
	e, err := p.encoder()
	if err != nil {
		return err
	}
	defer func() {
		e.Reset(nil)
		p.encoders.Put(e)
	}()
	e.Reset(dst)
	if _, err := e.ReadFrom(newVerifier(ctx, plain, obj)); err != nil {
		return err
	}
	return e.Close()
}

// decompress returns obj's verified content, read from packed, and a function
// to call when done with it.
func (p *packer) decompress(ctx context.Context, packed io.Reader, obj Object) (v *verifier, release func(), err error) {
	// Empty blocks and skippable frames yield nothing, so the size of the
	// output alone would let a stream go on for ever.
	size := min(obj.Size, math.MaxInt64/2)
	d, err := p.decoder(io.LimitReader(packed, size+size/64+1024))
	if err != nil {
		return nil, nil, err
	}
	return newVerifier(ctx, d, obj), func() {
		if d.Reset(nil) == nil {
			p.decoders.Put(d)
		}
	}, nil
}

// A verifier passes on content of a known size and digest. It withholds the
// last bytes unless all were right, and reads at most one byte too many.
type verifier struct {
	ctx    context.Context
	r      io.Reader
	left   int64
	digest [sha256.Size]byte
	hash   hash.Hash
	err    error // sticky; io.EOF once verified
}

func newVerifier(ctx context.Context, r io.Reader, obj Object) *verifier {
	return &verifier{ctx: ctx, r: r, left: obj.Size, digest: obj.Digest, hash: sha256.New()}
}

func (v *verifier) Read(p []byte) (int, error) {
	if v.err == nil {
		v.err = context.Cause(v.ctx)
	}
	if v.err != nil {
		return 0, v.err
	}
	n, err := v.r.Read(p[:min(int64(len(p)), v.left)])
	v.hash.Write(p[:n])
	v.left -= int64(n)
	switch {
	case err != nil && err != io.EOF:
		v.err = err
	case v.left == 0:
		v.err = v.finish()
	case err == io.EOF:
		v.err = fmt.Errorf("content is %d bytes short", v.left)
	}
	if v.failure() != nil {
		return 0, v.err
	}
	return n, v.err
}

func (v *verifier) finish() error {
	switch n, err := io.ReadFull(v.r, make([]byte, 1)); {
	case n > 0:
		return errors.New("content is longer than recorded")
	case err != io.EOF:
		return err
	case [sha256.Size]byte(v.hash.Sum(nil)) != v.digest:
		return errors.New("content does not match its digest")
	}
	return io.EOF
}

// failure returns what has gone wrong so far, if anything.
func (v *verifier) failure() error {
	if v.err == io.EOF { //nolint:errorlint // an error that wraps io.EOF is a broken connection
		return nil
	}
	return v.err
}
