package tier

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"math"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/verify"
)

// Content reads an object's plain content from its Zstandard stream. Read fails
// before the last bytes unless all of them have the object's size and digest,
// so whoever reads to the end need not hash them again.
type Content struct {
	pool    *zstdpool.Pool
	stream  tee
	decoder *zstdpool.Reader
	plain   *verify.Reader
}

// newContent starts to decompress stream. The caller must call release.
func newContent(ctx context.Context, pool *zstdpool.Pool, stream io.Reader, obj Object) *Content {
	// Empty blocks and skippable frames yield nothing, so the size of the
	// output alone would let a stream go on for ever.
	size := min(obj.Size, math.MaxInt64/2)
	c := &Content{pool: pool, stream: tee{src: io.LimitReader(stream, size+size/64+1024)}}
	c.decoder = pool.NewReader(&c.stream)
	c.plain = verified(ctx, readerFunc(func(p []byte) (int, error) { return c.decoder.Read(p) }), obj)
	return c
}

func (c *Content) Read(p []byte) (int, error) { return c.plain.Read(p) }

// StreamFitsDisk reports whether the compressed stream may be stored as it is,
// and then makes Read insist on that. It must precede the first Read.
func (c *Content) StreamFitsDisk() bool {
	ahead := bufio.NewReaderSize(c.stream.src, zstdpool.HeaderSize)
	header, err := ahead.Peek(zstdpool.HeaderSize)
	c.stream.src = ahead
	if err != nil { // Read is to meet it again
		c.stream.src = io.MultiReader(bytes.NewReader(header), readerFunc(func([]byte) (int, error) { return 0, err }))
	}
	if !zstdpool.FitsDisk(header) {
		return false
	}
	c.decoder.Release()
	c.decoder = c.pool.NewDiskReader(&c.stream)
	return true
}

// CopyStreamTo makes Read also write the compressed stream to w. It must
// precede the first Read.
func (c *Content) CopyStreamTo(w io.Writer) { c.stream.dst = w }

// failure returns what Read has found wrong with the stream, if anything.
func (c *Content) failure() error {
	if c.plain.Err() == nil || c.stream.dstErr != nil {
		return nil
	}
	return cmp.Or(c.stream.srcErr, c.plain.Err())
}

func (c *Content) release() { c.decoder.Release() }

// A tee is an [io.TeeReader] that can tell a failed write from a failed read.
type tee struct {
	src io.Reader
	dst io.Writer // may be nil

	srcErr, dstErr error // never io.EOF
}

func (t *tee) Read(p []byte) (int, error) {
	n, err := t.src.Read(p)
	if err != io.EOF {
		t.srcErr = err
	}
	if n > 0 && t.dst != nil && t.dstErr == nil {
		_, t.dstErr = t.dst.Write(p[:n])
	}
	if t.dstErr != nil {
		return 0, t.dstErr
	}
	return n, err
}

// writeStream writes obj's content to dst as a Zstandard stream. src is the
// plain content or, if isStream is set, a stream already, which is sent as it
// is. Either is verified, or local damage would be published under a good digest.
func writeStream(ctx context.Context, pool *zstdpool.Pool, dst io.Writer, src io.Reader, isStream bool, obj Object) error {
	if isStream {
		content := newContent(ctx, pool, src, obj)
		defer content.release()
		content.CopyStreamTo(dst)
		_, err := io.Copy(io.Discard, content)
		return err
	}
	w := pool.NewWriter(dst, zstdpool.Fastest)
	defer w.Release()
	if _, err := w.ReadFrom(verified(ctx, src, obj)); err != nil {
		return err
	}
	return w.Close()
}

// verified returns a reader of plain that demands exactly obj's content.
func verified(ctx context.Context, plain io.Reader, obj Object) *verify.Reader {
	src := readerFunc(func(p []byte) (int, error) {
		if ctx.Err() != nil {
			return 0, context.Cause(ctx)
		}
		return plain.Read(p)
	})
	return verify.NewReader(src, obj.Size, &digestCheck{sha256.New(), obj.Digest, plain})
}

// A digestCheck passes content that has a digest and is followed by nothing.
type digestCheck struct {
	hash hash.Hash
	want [sha256.Size]byte
	rest io.Reader
}

func (c *digestCheck) Update(p []byte) { c.hash.Write(p) }

func (c *digestCheck) Verify() error {
	switch n, err := io.ReadFull(c.rest, make([]byte, 1)); {
	case n > 0:
		return errors.New("content is longer than recorded")
	case err != io.EOF:
		return err
	case [sha256.Size]byte(c.hash.Sum(nil)) != c.want:
		return errors.New("content does not match its digest")
	}
	return nil
}

type readerFunc func(p []byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
