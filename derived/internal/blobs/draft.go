package blobs

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"io/fs"
	"sync"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/errs"
)

// DraftOptions configure a [Draft]. They may be changed in it until it has content.
type DraftOptions struct {
	Compressed bool
	Executable bool // has no effect if Compressed
	Stop       Stop

	// Fits returns an error if a file of this size could never be kept, which ends the draft early.
	// It is not asked about content of less than a chunk.
	Fits func(storedSize int64) error

	Size  int64 // of the plain content, or zero if that is not known; it is only a hint
	Space Space // may be nil
}

// A Draft is content on its way into the store. It keeps up to a chunk in memory, so that small
// content that the store already has costs no file.
//
// Give it the content, then call Sum. If the content proves to be new, call Finish and Place.
type Draft struct {
	DraftOptions
	store *Store

	buf   []byte    // not yet written; nil after Finish
	hash  hash.Hash // nil if the digest is known
	sum   Sum
	large bool // buf has been full
	ended bool // sum is final

	temp      string
	out       output
	encoder   *zstdpool.Writer // writes to out
	adopted   bool             // out is written by the caller of AdoptStream
	finished  bool
	finishErr error
	placed    *placement // nil while the file is at temp
}

// NewDraft returns an empty Draft. The caller must call Discard.
func (s *Store) NewDraft(opts DraftOptions) *Draft {
	return &Draft{DraftOptions: opts, store: s, hash: sha256.New(), buf: chunks.Get().(*[ChunkSize]byte)[:0]}
}

// SetDigest spares the draft the hashing of content that its source verifies. It must precede the
// content.
func (d *Draft) SetDigest(digest [sha256.Size]byte) { d.hash, d.sum.Digest = nil, digest }

// AdoptStream spares a Compressed draft the compressing of content that comes from a Zstandard
// stream. The caller writes that stream to w while it gives the draft the content, which is then
// only summed. It must precede the content.
func (d *Draft) AdoptStream() (w io.Writer, err error) {
	d.adopted = true
	return writerFunc(d.writeStored), d.create()
}

// Fill adds all of r to the content.
func (d *Draft) Fill(r io.Reader) error {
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

// Write adds p to the content.
func (d *Draft) Write(p []byte) (n int, err error) {
	for n < len(p) {
		if err := d.makeSpace(); err != nil {
			return n, err
		}
		copied := copy(d.buf[len(d.buf):cap(d.buf)], p[n:])
		d.buf = d.buf[:len(d.buf)+copied]
		n += copied
	}
	return n, nil
}

// makeSpace empties buf if it is full.
func (d *Draft) makeSpace() error {
	if err := d.Stop(); err != nil || len(d.buf) < cap(d.buf) {
		return err
	}
	d.large = true
	// Hashing takes about as long as writing, so do both at once.
	var summing sync.WaitGroup
	summing.Go(d.sumBuffer)
	err := d.flush()
	summing.Wait()
	d.buf = d.buf[:0]
	return err
}

// sumBuffer is called once for each filling of buf.
func (d *Draft) sumBuffer() {
	if d.hash != nil {
		d.hash.Write(d.buf)
	}
	_, _ = d.sum.Checksum.Write(d.buf)
	d.sum.Size += int64(len(d.buf))
}

// Sum ends the content and identifies it.
func (d *Draft) Sum() Sum {
	if d.ended {
		return d.sum
	}
	d.ended = true
	d.sumBuffer()
	if d.hash != nil {
		d.hash.Sum(d.sum.Digest[:0])
	}
	return d.sum
}

// InMemory reports whether the draft has made no file so far.
func (d *Draft) InMemory() bool { return d.temp == "" }

// flush writes buf to the temporary file.
func (d *Draft) flush() (err error) {
	if d.temp == "" {
		if err := d.create(); err != nil {
			return err
		}
	}
	if d.encoder != nil {
		_, err = d.encoder.Write(d.buf)
	} else if len(d.buf) > 0 && !d.adopted {
		_, err = d.writeStored(d.buf)
	}
	return err
}

func (d *Draft) create() (err error) {
	perm := fs.FileMode(0o444)
	if d.Executable && !d.Compressed {
		perm = 0o555
	}
	if d.ended {
		d.Size = d.sum.Size
	}
	d.temp = d.store.temps.NewTemp()
	d.out = output{space: cmp.Or[Space](d.Space, noSpace{}), temps: d.store.temps, total: storedSize(d.Size, d.Compressed)}
	err = d.out.space.Retry(Need{d.out.total.Least, d.out.total.Least}, func() (err error) {
		d.out.file, err = d.store.temps.Create(d.temp, perm)
		return err
	})
	if err == nil && d.Compressed && !d.adopted {
		d.encoder = d.store.zstd.NewWriter(writerFunc(d.writeStored), zstdpool.Default)
	}
	return err
}

// writeStored writes to the file. It gives up early on what can never fit, which may have no end.
func (d *Draft) writeStored(p []byte) (int, error) {
	if d.large {
		if err := d.Fits(d.out.size() + int64(len(p))); err != nil {
			return 0, err
		}
	}
	return d.out.Write(p)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// Finish ends the content and completes the temporary file. After that the draft holds little memory.
// A second call only repeats the result.
func (d *Draft) Finish() error {
	if d.buf != nil {
		d.Sum()
		d.finishErr = d.finish()
		d.finished = d.finishErr == nil
		d.freeMemory()
	}
	return d.finishErr
}

func (d *Draft) finish() error {
	if err := d.flush(); err != nil {
		return err
	}
	if d.encoder != nil {
		if err := d.encoder.Close(); err != nil {
			return err
		}
	}
	if err := d.out.finish(); err != nil {
		return err
	}
	return d.store.backdate(d.temp)
}

func (d *Draft) freeMemory() {
	if d.buf != nil {
		chunks.Put((*[ChunkSize]byte)(d.buf[:ChunkSize]))
	}
	if d.encoder != nil {
		d.encoder.Release()
	}
	d.buf, d.encoder = nil, nil
}

// StoredSize returns the size of the file, and whether Finish has made one.
func (d *Draft) StoredSize() (size int64, finished bool) { return d.out.size(), d.finished }

// A placement is where a draft's file has been put, and the stamp that it had there.
type placement struct {
	file  File
	stamp platform.Stamp
}

// ErrClosedBucket means that [Draft.Place] was not allowed into a bucket, which may be another user's.
var ErrClosedBucket = errors.New("cannot add to a folder of content")

var errTaken = errors.New("another process has taken the file of this save")

// Place renames the finished file to f, in place of any file there, and returns its stamp. It may be
// called again, with the same f or another.
func (d *Draft) Place(f File) (platform.Stamp, error) {
	s, from, to := d.store, d.temp, d.store.Path(f)
	if d.placed != nil {
		if !s.Unchanged(d.placed.file, d.placed.stamp) {
			return 0, errTaken
		}
		from = s.Path(d.placed.file)
	}
	if from != to {
		err := platform.InSharedFolder(s.fs, s.bucketPath(f.Epoch, f.Bucket()), func() error { return platform.Overwrite(s.fs, from, to) })
		if errors.Is(err, fs.ErrPermission) {
			return 0, errs.Because(ErrClosedBucket, "%w", err)
		} else if err != nil {
			return 0, err
		}
	}
	d.placed = &placement{file: f}
	info, err := s.fs.Lstat(to)
	if err != nil {
		return 0, err
	}
	d.placed.stamp = platform.StampOf(info)
	return d.placed.stamp, nil
}

// Placed reports whether the file is under a number.
func (d *Draft) Placed() bool { return d.placed != nil }

// TakeBack undoes [Draft.Place], as far as it can, before someone else is given the same number.
func (d *Draft) TakeBack() {
	if d.placed != nil && d.store.fs.Rename(d.store.Path(d.placed.file), d.temp) == nil {
		d.placed = nil
	}
}

// Discard frees the draft, and deletes its file unless that has been placed.
func (d *Draft) Discard() {
	d.freeMemory()
	d.out.discard()
	if d.placed != nil {
		d.store.temps.Forget(d.temp)
	} else if d.temp != "" {
		d.store.temps.RemoveTemp(d.temp)
	}
}
