package blobs

import (
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs"
)

// ChunkSize is the unit of copying: small enough to be hashed from the processor's cache.
const ChunkSize = 256 << 10

var chunks = sync.Pool{New: func() any { return new([ChunkSize]byte) }}

// A Stop is asked between the steps of long work, which ends with its error if it returns one.
type Stop func() error

// Reader returns r, failing once stop does.
func (stop Stop) Reader(r io.Reader) io.Reader { return stoppable{r, stop} }

type stoppable struct {
	r    io.Reader
	stop Stop
}

func (s stoppable) Read(p []byte) (int, error) {
	if err := s.stop(); err != nil {
		return 0, err
	}
	return s.r.Read(p)
}

// OpenStored opens a file's bytes as they are stored, compressed or not. They are not verified.
func (s *Store) OpenStored(f File) (vfs.File, error) { return vfs.Open(s.fs, s.Path(f)) }

// openWanted is OpenStored for a file that has to be there, and readable.
func (s *Store) openWanted(f File) (vfs.File, error) {
	file, err := s.OpenStored(f)
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrAltered
	} else if errors.Is(err, fs.ErrPermission) {
		err = errs.Because(errs.Corrupt, "%w", err)
	}
	return file, err
}

// A Reader reads a blob's plain content, and fails with errs.Corrupt before the end unless it is
// right. A file that cannot be read counts as damaged too.
type Reader struct {
	verify.Reader
	source source
}

// A source reads a file's plain content, unverified.
type source struct {
	file    vfs.File
	decoder *zstdpool.Reader // nil unless the file is compressed
}

func (s *source) Read(p []byte) (n int, err error) {
	if s.decoder != nil {
		n, err = s.decoder.Read(p)
	} else {
		n, err = s.file.Read(p)
	}
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare io.EOF is a proper end
		// The cause is not wrapped: an io.EOF in the chain could pass for a proper end.
		err = errs.Because(errs.Corrupt, "reading the content: %s", err.Error())
	}
	return n, err
}

// Open returns a Reader that verifies b by its checksum.
func (s *Store) Open(b Blob) (*Reader, error) {
	file, err := s.openWanted(b.File)
	if err != nil {
		return nil, err
	}
	return s.NewReader(file, b), nil
}

// NewReader is [Store.Open] for a file from [Store.OpenStored], which the Reader takes over.
func (s *Store) NewReader(file vfs.File, b Blob) *Reader { return s.newReader(file, b, b.ByChecksum()) }

func (s *Store) newReader(file vfs.File, b Blob, check verify.Check) *Reader {
	r := &Reader{source: source{file: file}}
	if b.Compressed {
		r.source.decoder = s.zstd.NewReader(file)
	}
	r.Reset(&r.source, b.Size, check)
	return r
}

// Close closes the file.
func (r *Reader) Close() error {
	if r.source.decoder != nil {
		r.source.decoder.Release()
		r.source.decoder = nil
	}
	return r.source.file.Close()
}

// ByChecksum returns the quick check of the content.
func (s Sum) ByChecksum() verify.Check { return verify.Sum(new(Checksum), s.Checksum.Sum(nil)) }

// ByDigest returns the check of the content's SHA-256 digest.
func (s Sum) ByDigest() verify.Check { return verify.Sum(sha256.New(), s.Digest[:]) }

// Verify reads all of b through check, copying the content to w. If it is right, Verify returns
// the file's stamp, which can spare later callers the reading.
func (s *Store) Verify(w io.Writer, b Blob, check verify.Check, stop Stop) (platform.Stamp, error) {
	file, err := s.openWanted(b.File)
	if err != nil {
		return 0, err
	}
	r := s.newReader(file, b, check)
	defer func() { _ = r.Close() }()
	info, err := file.Stat()
	if err == nil && time.Since(info.ModTime()) < stampMargin/2 {
		_ = s.backdate(s.Path(b.File)) // at worst a write within this tick of the clock goes unnoticed
		info, err = file.Stat()
	}
	if err != nil {
		return 0, err
	}
	if info.Size() != b.StoredSize {
		return 0, ErrAltered
	}
	if err := copyChunks(w, r, stop); err != nil {
		return 0, err
	}
	return platform.StampOf(info), nil
}

func copyChunks(w io.Writer, r io.Reader, stop Stop) error {
	buf := chunks.Get().(*[ChunkSize]byte)
	defer chunks.Put(buf)
	// The struct hides ReadFrom, which would bring its own small buffer.
	_, err := io.CopyBuffer(struct{ io.Writer }{w}, stop.Reader(r), buf[:])
	return err
}
