package blobs

import (
	"errors"
	"fmt"
	"io"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs"
)

// copyStep is how much the kernel copies between calls of a Stop.
const copyStep = 32 << 20

// Copy creates the file path with b's verified content, by cloning where the file system can. It
// returns the file open, even with an error, unless it could not be created.
func (s *Store) Copy(path string, b Blob, stop Stop) (vfs.File, error) {
	src, err := s.openWanted(b.File)
	if err != nil {
		return nil, err
	}
	if b.Compressed {
		r := s.NewReader(src, b)
		defer func() { _ = r.Close() }()
		dst, err := vfs.Create(s.fs, path)
		if err != nil {
			return nil, err
		}
		return dst, copyChunks(dst, r, stop)
	}

	defer func() { _ = src.Close() }()
	dst, cloned, err := s.fs.Clone(path, src)
	if err != nil {
		return nil, err
	}
	if !cloned {
		if err := copyInSteps(dst, src, b.Size, stop); err != nil {
			return dst, err
		}
	}
	err = verifyCopy(dst, b, stop)
	if errors.Is(err, errs.Corrupt) && verifyCopy(src, b, stop) == nil {
		return dst, fmt.Errorf("%s does not hold what was written to it", path) // and the original is sound
	}
	return dst, err
}

// copyInSteps copies size bytes, or as many as src has.
func copyInSteps(dst, src vfs.File, size int64, stop Stop) error {
	for left := size; left > 0; left -= copyStep {
		if err := stop(); err != nil {
			return err
		}
		_, err := vfs.CopyN(dst, src, min(left, copyStep))
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// verifyCopy checks the copy rather than the original, so that nothing can change between the
// check and the use.
func verifyCopy(dst vfs.File, b Blob, stop Stop) error {
	info, err := dst.Stat()
	if err != nil {
		return err
	}
	if info.Size() != b.Size {
		return ErrAltered
	}
	return copyChunks(io.Discard, verify.NewReader(io.NewSectionReader(dst, 0, b.Size), b.Size, b.ByChecksum()), stop)
}
