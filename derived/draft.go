package derived

import (
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"io/fs"
	"maps"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

const (
	// Every access reads an object's record, and each attribute has its keys in the index.
	maxDescription = 1 << 20 // bytes of name and attributes together
	maxAttrs       = 1024

	// chunkSize is the unit of copying: small enough to be hashed from the processor's cache.
	chunkSize = 256 << 10

	// zstdWindow bounds the memory of compression, and of decompressing whatever is on disk.
	zstdWindow = 4 << 20
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

func newCompressor() any {
	// The options are valid, and with a concurrency of one there is no goroutine to stop.
	enc, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow),
		zstd.WithEncoderCRC(false), zstd.WithZeroFrames(true))
	return enc
}

// A draft is an object on its way into the cache. It takes the content as an io.Writer, and keeps
// up to a chunk of it in memory, so that small content that the cache already has costs no file.
type draft struct {
	record
	c   *Cache
	ctx context.Context
	buf []byte // not yet written

	hash     hash.Hash
	checksum checksum

	temp       string
	file       vfs.File      // until finish
	compressor *zstd.Encoder // writes to file
	stored     int64
	maxStored  int64 // or zero if the content is small anyway

	trimDue bool // its commit left some of the evicting undone
}

func checkName(name string, attrs Attrs) error {
	if name == "" {
		return errs.Because(ErrInvalid, "the name is empty")
	}
	if len(attrs) > maxAttrs {
		return errs.Because(ErrInvalid, "%d attributes are more than %d", len(attrs), maxAttrs)
	}
	size := int64(len(name))
	for k, v := range attrs {
		size += int64(len(k)) + int64(len(v))
	}
	if size > maxDescription {
		return errs.Because(ErrInvalid, "the name and attributes have %d bytes, more than %d", size, maxDescription)
	}
	return nil
}

func (o SaveOptions) check(name string) error {
	if _, ok := o.Attrs[o.EvictBy]; !ok && o.EvictBy != "" {
		return errs.Because(ErrInvalid, "SaveOptions.EvictBy is %.64q, which is not in Attrs", o.EvictBy)
	}
	if o.Storage != Complete && o.Storage != Compressed {
		return errs.Because(ErrInvalid, "SaveOptions.Storage is %d", o.Storage)
	}
	return checkName(name, o.Attrs)
}

// newDraft starts an object. The caller must call discard.
func (c *Cache) newDraft(ctx context.Context, name string, opts SaveOptions) (*draft, error) {
	if err := opts.check(name); err != nil {
		return nil, err
	}
	if err := c.ready(ctx); err != nil {
		return nil, err
	}
	d := &draft{c: c, ctx: ctx, hash: sha256.New(), buf: chunks.Get().(*[chunkSize]byte)[:0]}
	d.Name, d.evictBy, d.storage = name, opts.EvictBy, opts.Storage
	if len(opts.Attrs) > 0 {
		d.Attrs = maps.Clone(opts.Attrs)
	}
	d.describe(0o644, time.Now())
	return d, nil
}

// describe must precede the content. It keeps only what the index will give back.
func (d *draft) describe(mode fs.FileMode, modTime time.Time) {
	d.Mode, d.ModTime = mode&(fs.ModeDir|fs.ModePerm), time.Unix(modTime.Unix(), int64(modTime.Nanosecond()))
}

// readPath takes the content from a file or a tree.
func (d *draft) readPath(path string) error {
	listing, err := tree.Scan(d.ctx, d.c.fs, path)
	if err != nil {
		return err
	}
	if d.storage == Complete && listing.Size > chunkSize {
		if err := d.learnLimit(); err != nil {
			return err
		}
		if listing.Size > d.maxStored {
			return tooLarge(d.maxStored)
		}
	}
	d.describe(listing.Mode, listing.ModTime)
	return listing.Write(d.ctx, d)
}

// read takes the content from r.
func (d *draft) read(r io.Reader) error {
	for {
		if err := d.makeSpace(); err != nil {
			return err
		}
		n, err := r.Read(d.buf[len(d.buf):cap(d.buf)])
		d.buf = d.buf[:len(d.buf)+n]
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (d *draft) Write(p []byte) (n int, err error) {
	for n < len(p) {
		if err := d.makeSpace(); err != nil {
			return n, err
		}
		copied := copy(d.buf[len(d.buf):cap(d.buf)], p[n:])
		d.buf, n = d.buf[:len(d.buf)+copied], n+copied
	}
	return n, nil
}

// sum takes buf into account. It is called once for each filling.
func (d *draft) sum() {
	d.hash.Write(d.buf)
	_, _ = d.checksum.Write(d.buf)
	d.Size += int64(len(d.buf))
}

func (d *draft) makeSpace() error {
	if err := d.c.ready(d.ctx); err != nil || len(d.buf) < cap(d.buf) {
		return err
	}
	if err := d.learnLimit(); err != nil {
		return err
	}
	// Hashing takes about as long as writing, so do both at once.
	var summing sync.WaitGroup
	summing.Go(d.sum)
	err := d.flush()
	summing.Wait()
	d.buf = d.buf[:0]
	return err
}

func (d *draft) learnLimit() error {
	if d.maxStored > 0 {
		return nil
	}
	return d.c.update(func(t *txn) error { d.maxStored = t.limits.bytes; return nil })
}

// flush writes buf to the temporary file.
func (d *draft) flush() (err error) {
	if d.temp == "" {
		d.temp = d.c.session.newTemp()
		perm := fs.FileMode(0o444)
		if d.storage == Complete && isExecutable(d.Mode) {
			perm = 0o555
		}
		if d.file, err = d.c.createTemp(d.temp, perm); err != nil {
			return err
		}
		if d.storage == Compressed {
			d.compressor = d.c.compressors.Get().(*zstd.Encoder)
			d.compressor.Reset(writerFunc(d.store))
		}
	}
	if d.compressor != nil {
		_, err = d.compressor.Write(d.buf)
	} else if len(d.buf) > 0 {
		_, err = d.store(d.buf)
	}
	return err
}

// store writes to the file. It gives up early on what can never fit, which may have no end.
func (d *draft) store(p []byte) (int, error) {
	if d.stored += int64(len(p)); d.maxStored > 0 && d.stored > d.maxStored {
		return 0, tooLarge(d.maxStored)
	}
	return d.file.Write(p)
}

// finish completes the temporary file.
func (d *draft) finish() error {
	if err := d.flush(); err != nil {
		return err
	}
	var err error
	if d.compressor != nil {
		err = d.compressor.Close()
	}
	err, d.file = errors.Join(err, d.file.Close()), nil
	if err != nil {
		return err
	}
	return d.c.backdate(d.temp)
}

func (d *draft) discard() {
	chunks.Put((*[chunkSize]byte)(d.buf[:chunkSize]))
	if d.compressor != nil {
		d.compressor.Reset(nil)
		d.c.compressors.Put(d.compressor)
	}
	if d.file != nil {
		_ = d.file.Close() // its content is not wanted
	}
	if d.temp != "" {
		d.c.removeTemp(d.temp)
	}
}

func tooLarge(limit int64) error {
	return errs.Because(ErrTooLarge, "the object alone exceeds Limits.Bytes, %d", limit)
}

func isExecutable(mode fs.FileMode) bool { return mode.IsRegular() && mode&0o111 != 0 }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
