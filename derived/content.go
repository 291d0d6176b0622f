package derived

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

var errAltered = errs.Because(ErrCorrupt, "the stored file is altered or missing")

func newDecompressor() any {
	// The options are valid, and with a concurrency of one there is no goroutine to stop.
	dec, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow))
	return dec
}

// A content is all that it takes to read an object without the index, as of one transaction.
// Nobody changes its record.
type content struct {
	*record
	blob blob
	file fileID

	touched  bool // the file's stamp was not the blob's
	byDigest bool // verify it with SHA-256 rather than the checksum
}

func (t *txn) content(r *record, b blob) content {
	return content{record: r, blob: b, file: fileID{t.epoch, b.file}}
}

// A plainFile reads a blob, decompressed but not verified.
type plainFile struct {
	c            *Cache
	file         vfs.File
	decompressor *zstd.Decoder
}

func (c *Cache) openPlain(x content) (*plainFile, error) {
	f, err := vfs.Open(c.fs, c.filePath(x.file))
	if err != nil {
		return nil, err
	}
	p := &plainFile{c: c, file: f}
	if x.storage == Compressed {
		p.decompressor = c.decompressors.Get().(*zstd.Decoder)
		if err := p.decompressor.Reset(f); err != nil {
			return nil, errors.Join(err, p.Close())
		}
	}
	return p, nil
}

func (p *plainFile) Read(b []byte) (int, error) {
	if p.decompressor != nil {
		return p.decompressor.Read(b)
	}
	return p.file.Read(b)
}

func (p *plainFile) Close() error {
	if p.decompressor != nil && p.decompressor.Reset(nil) == nil {
		p.c.decompressors.Put(p.decompressor)
	}
	p.decompressor = nil
	return p.file.Close()
}

// openLeased is openPlain for a file that has to be there, and readable.
func (c *Cache) openLeased(x content) (*plainFile, error) {
	p, err := c.openPlain(x)
	if errors.Is(err, fs.ErrNotExist) {
		err = errAltered
	} else if errors.Is(err, fs.ErrPermission) {
		err = errs.Because(ErrCorrupt, "%w", err)
	}
	return p, err
}

// pour copies the verified content from r to w.
func (c *Cache) pour(ctx context.Context, w io.Writer, x content, r io.Reader) error {
	buf := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(buf)
	// The struct hides ReadFrom, which would bring its own small buffer.
	_, err := io.CopyBuffer(struct{ io.Writer }{w}, c.cancellable(ctx, newVerifier(x, r)), buf[:])
	return err
}

func (c *Cache) cancellable(ctx context.Context, r io.Reader) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		if err := c.ready(ctx); err != nil {
			return 0, err
		}
		return r.Read(p)
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// backdate sets a file's time into the past, so that the next write changes its stamp however
// coarse the file system's clock is.
func (c *Cache) backdate(path string) error {
	return c.fs.Chtimes(path, time.Time{}, time.Now().Add(-stampMargin))
}

// stampMargin exceeds the tick of every file system's clock; FAT's is two seconds.
const stampMargin = 3 * time.Second

// check reads all of x's file, copying the content to w. If it is right, check records the file's
// stamp, which spares later callers the reading, and returns it.
func (c *Cache) check(ctx context.Context, w io.Writer, x content) (platform.Stamp, error) {
	p, err := c.openLeased(x)
	if err != nil {
		return 0, err
	}
	defer func() { _ = p.Close() }()
	info, err := p.file.Stat()
	if err == nil && time.Since(info.ModTime()) < stampMargin/2 && c.backdate(c.filePath(x.file)) == nil {
		info, err = p.file.Stat()
	}
	if err != nil {
		return 0, err
	}
	if info.Size() != x.blob.size {
		return 0, errAltered
	}
	if err := c.pour(ctx, w, x, p); err != nil {
		return 0, err
	}
	stamp := platform.StampOf(info)
	if stamp != x.blob.stamp {
		c.survive("derived: cannot note that a file is sound", c.update(func(t *txn) error {
			if b, ok := t.blobOf(x); ok {
				b.stamp = stamp
				t.set(x.blobKey(), &b)
			}
			return nil
		}))
	}
	return stamp, nil
}

// blobOf returns the present entry for x's file, if it still has one.
func (t *txn) blobOf(x content) (b blob, ok bool) {
	ok = t.epoch == x.file.epoch && t.get(x.blobKey(), &b) && b.file == x.file.number
	return b, ok
}

// isSound reports whether b's file is as it was when last known to be right.
func (t *txn) isSound(b blob) bool {
	info, err := t.c.fs.Lstat(t.c.filePath(fileID{t.epoch, b.file}))
	return err == nil && platform.StampOf(info) == b.stamp
}

// condemn acts on an error from reading x. If that is ErrCorrupt, it drops x's object and marks
// the blob, so that others who share it miss, and the next save of that content replaces the file.
func (c *Cache) condemn(x content, err error) (dropped bool) {
	if !errors.Is(err, ErrCorrupt) {
		return false
	}
	c.survive("derived: cannot drop a damaged object", c.update(func(t *txn) error {
		b, ok := t.blobOf(x)
		if !ok || b.stamp != x.blob.stamp && t.isSound(b) {
			return nil // gone or healed since x was read
		}
		b.stamp = 0
		t.set(x.blobKey(), &b)
		if r := t.object(x.ID); r != nil {
			t.dropDamaged(r, err)
			t.onCommit(func() { dropped = true })
		}
		return nil
	}))
	return dropped
}

func (t *txn) dropDamaged(r *record, cause error) {
	t.remove(r)
	t.stats.Damaged++
	t.c.surviveLocked("derived: dropped a damaged object", wrap("check", r.Name, cause))
}
