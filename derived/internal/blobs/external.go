package blobs

import (
	"crypto/sha256"
	"io"
	"sync"

	"github.com/larder/larder/derived/internal/platform"
)

// externalEpoch is the epoch of files that lie outside the store's folder. No index has it.
const externalEpoch = 0

// external holds the paths of such files, by their numbers.
type external struct {
	mu    sync.Mutex
	last  uint64
	paths map[uint64]string
}

// Attach lets the uncompressed file at path, which has this content, be read like any of the store's
// own, until detach is called. The file stays the caller's.
func (s *Store) Attach(path string, sum Sum) (b Blob, detach func(), err error) {
	info, err := s.fs.Lstat(path)
	if err != nil {
		return Blob{}, nil, err
	}
	x := &s.external
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.paths == nil {
		x.paths = make(map[uint64]string)
	}
	x.last++
	b = Blob{Sum: sum, File: File{externalEpoch, x.last}, StoredSize: sum.Size, Stamp: platform.StampOf(info)}
	x.paths[b.File.Number] = path
	return b, func() { x.forget(b.File.Number) }, nil
}

func (x *external) forget(number uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.paths, number)
}

func (x *external) path(number uint64) string {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.paths[number]
}

// SumOf returns the Sum of what write writes.
func SumOf(write func(io.Writer) error) (Sum, error) {
	var sum Sum
	digest := sha256.New()
	err := write(io.MultiWriter(digest, &sum.Checksum, writerFunc(func(p []byte) (int, error) {
		sum.Size += int64(len(p))
		return len(p), nil
	})))
	digest.Sum(sum.Digest[:0])
	return sum, err
}
