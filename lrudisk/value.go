package lrudisk

import (
	"errors"
	"io"
	"io/fs"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/verify"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/blocksum"
	"github.com/larder/larder/lrudisk/internal/index"
)

var (
	errValueTooLarge = errs.Because(ErrTooLarge, "a value holds at most %d bytes", index.MaxValueSize)
	errNotAFile      = errors.New("not a regular file")
	errWrongLength   = errs.Because(ErrCorrupt, "a value's file has changed length")
)

// digestFile reads a whole file.
func digestFile(fsys vfs.FS, path string) (d blocksum.Digest, err error) {
	info, err := fsys.Stat(path)
	switch {
	case err != nil:
		return d, err
	case !info.Mode().IsRegular():
		return d, &fs.PathError{Op: "read", Path: path, Err: errNotAFile}
	case info.Size() > index.MaxValueSize:
		return d, errValueTooLarge
	}
	f, err := vfs.Open(fsys, path)
	if err != nil {
		return d, err
	}
	defer func() { _ = f.Close() }()
	_, err = io.Copy(&d, io.LimitReader(f, info.Size()))
	return d, err
}

// isNoValue reports whether digestFile has failed for want of a file that could be a value.
func isNoValue(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, errNotAFile) || errors.Is(err, ErrTooLarge)
}

// fileHolds reports whether the file at path holds v. An error means that it
// cannot be told.
func fileHolds(fsys vfs.FS, path string, v index.Value) (bool, error) {
	found, err := digestFile(fsys, path)
	if isNoValue(err) {
		return false, nil
	}
	return err == nil && found.Size == v.Size() && checkSum(v, found.Sum) == nil, err
}

// readSmallFile returns a file's bytes or, if it has more than limit, one more.
func readSmallFile(fsys vfs.FS, path string, limit int64) ([]byte, error) {
	f, err := vfs.Open(fsys, path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return io.ReadAll(io.LimitReader(f, limit+1))
}

// matches reports whether data is v, as far as that can be told.
func matches(data []byte, v index.Value) bool {
	return int64(len(data)) == v.Size() && checkSum(v, index.ExtendSum(0, data)) == nil
}

// checkSum fails if v has a checksum, and it is not sum.
func checkSum(v index.Value, sum uint32) error {
	if v.Summed() && v.Sum() != sum {
		return verify.ErrMismatch
	}
	return nil
}
