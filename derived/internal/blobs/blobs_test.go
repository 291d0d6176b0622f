package blobs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder/larder/derived/internal/session"
	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/check"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs/faultfs"
	"github.com/larder/larder/internal/warn"
)

func never() error { return nil }

func anySize(int64) error { return nil }

func newStore(t testing.TB) (*Store, *faultfs.FS) {
	dir := t.TempDir()
	fsys := faultfs.New(dir)
	return New(fsys, filepath.Join(dir, "blobs"), session.New(fsys, filepath.Join(dir, "tmp"), warn.New(nil)), new(zstdpool.Pool)), fsys
}

func place(t testing.TB, s *Store, number uint64, data []byte, compressed bool) Blob {
	t.Helper()
	d := s.NewDraft(DraftOptions{Compressed: compressed, Stop: never, Fits: anySize})
	defer d.Discard()
	check.OK(t, d.Fill(bytes.NewReader(data)))
	b := Blob{Sum: d.Sum(), File: File{Epoch: 1, Number: number}, Compressed: compressed}
	check.OK(t, d.Finish())
	b.StoredSize, _ = d.StoredSize()
	b.Stamp = check.Must(d.Place(b.File))
	return b
}

func overwrite(t testing.TB, path string, data []byte) {
	t.Helper()
	check.OK(t, errors.Join(os.Chmod(path, 0o600), os.WriteFile(path, data, 0o600)))
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// readers are the ways to get at a blob's content.
var readers = map[string]func(*testing.T, *Store, Blob) ([]byte, error){
	"Open": func(t *testing.T, s *Store, b Blob) ([]byte, error) {
		r := check.Must(s.Open(b))
		defer func() { check.OK(t, r.Close()) }()
		return io.ReadAll(r)
	},
	"Verify": func(_ *testing.T, s *Store, b Blob) ([]byte, error) {
		var content bytes.Buffer
		_, err := s.Verify(&content, b, b.ByDigest(), never)
		return content.Bytes(), err
	},
	"Copy": func(t *testing.T, s *Store, b Blob) ([]byte, error) {
		path := filepath.Join(t.TempDir(), "copy")
		dst, err := s.Copy(path, b, never)
		check.OK(t, dst.Close())
		return check.Must(os.ReadFile(path)), err
	},
}

func TestContentReadsBackUntilItIsDamaged(t *testing.T) {
	for name, read := range readers {
		for _, compressed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/compressed=", compressed), func(t *testing.T) {
				s, fsys := newStore(t)
				data := noise(ChunkSize + 9)
				b := place(t, s, 0, data, compressed)
				check.Equal(t, "digest", b.Digest, sha256.Sum256(data))
				check.Equal(t, "content", check.Must(read(t, s, b)), data)
				check.Equal(t, "unchanged", check.Must(s.Probe(b)), true)

				stored := check.Must(os.ReadFile(s.Path(b.File)))
				stored[len(stored)/2] ^= 1
				overwrite(t, s.Path(b.File), stored)
				check.Equal(t, "unchanged after damage", check.Must(s.Probe(b)), false)
				_, err := read(t, s, b)
				check.Is(t, err, errs.Corrupt)
				check.Equal(t, "open files beside the session's", fsys.OpenFiles(), 1)
			})
		}
	}
}

func TestSmallDraftIsSummedWithoutAFile(t *testing.T) {
	s, fsys := newStore(t)
	d := s.NewDraft(DraftOptions{Stop: never, Fits: anySize})
	check.OK(t, d.Fill(strings.NewReader("small")))
	check.Equal(t, "size", d.Sum().Size, 5)
	d.Discard()
	check.Equal(t, "file operations", fsys.Calls(), 0)
}

func TestBucketsAreListedAndGoWithTheirLastFile(t *testing.T) {
	s, _ := newStore(t)
	for _, number := range []uint64{1, 2, BucketSize} {
		place(t, s, number, nil, false)
	}
	check.Equal(t, "buckets", check.Must(s.Buckets(1)), []uint64{1, 0})
	stray := s.Path(File{1, BucketSize}) + "~"
	check.OK(t, os.WriteFile(stray, nil, 0o666))
	files, strays, err := s.List(1, 1)
	check.OK(t, errors.Join(err, os.Remove(stray)))
	check.Equal(t, "files", files, []File{{1, BucketSize}})
	check.Equal(t, "strays", strays, []string{stray})
	for _, number := range []uint64{1, BucketSize} {
		check.Equal(t, "it was there", check.Must(s.Delete(File{1, number}, 2*BucketSize)), true)
	}
	check.Equal(t, "buckets", check.Must(s.Buckets(1)), []uint64{0})
	check.Equal(t, "the wanted file was there", check.Must(s.Delete(File{1, 2}, BucketSize)), true)
	check.Equal(t, "buckets left", len(check.Must(s.Buckets(1))), 0)
}

func TestDecompressionStopsAtTheRecordedSize(t *testing.T) {
	s, _ := newStore(t)
	b := place(t, s, 0, noise(10_000), true)
	zeros := place(t, s, 1, make([]byte, 1<<20), true)
	overwrite(t, s.Path(b.File), bytes.Repeat(check.Must(os.ReadFile(s.Path(zeros.File))), 1000))
	b.StoredSize = 1000 * zeros.StoredSize
	counter := &countingCheck{Check: b.ByChecksum()}
	_, err := s.Verify(io.Discard, b, counter, never)
	check.Is(t, err, errs.Corrupt)
	check.Equal(t, "bytes decompressed", counter.n, 10_000)
}

type countingCheck struct {
	verify.Check
	n int
}

func (c *countingCheck) Update(p []byte) {
	c.n += len(p)
	c.Check.Update(p)
}

// Whatever is in a compressed file, a reader gets the content or errs.Corrupt.
func FuzzCompressedFile(f *testing.F) {
	s, _ := newStore(f)
	text := bytes.Repeat([]byte("compressible "), 100)
	b := place(f, s, 0, text, true)
	f.Add(check.Must(os.ReadFile(s.Path(b.File))))
	f.Fuzz(func(t *testing.T, data []byte) {
		overwrite(t, s.Path(b.File), data)
		if got, err := readers["Open"](t, s, b); !errors.Is(err, errs.Corrupt) {
			check.OK(t, err)
			check.Equal(t, "content", got, text)
		}
	})
}
