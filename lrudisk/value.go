package lrudisk

import (
	"errors"
	"io"
	"io/fs"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

var (
	errValueTooLarge = errs.Because(ErrTooLarge, "a value holds at most %d bytes", index.MaxValueSize)
	errNotAFile      = errors.New("not a regular file")
	errWrongLength   = errs.Because(ErrCorrupt, "a value's file has changed length")
)

// A digest is the length and checksum of what has been written to it.
type digest struct {
	size int64
	sum  uint32
}

func (d *digest) Write(p []byte) (int, error) {
	d.size += int64(len(p))
	d.sum = index.ExtendSum(d.sum, p)
	return len(p), nil
}

func (d *digest) value() index.Value { return index.Summed(int32(d.size), d.sum) }

// digestFile reads a whole file.
func digestFile(fsys vfs.FS, path string) (d digest, err error) {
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

// fileHolds reports whether the file at path holds v. An error means that it
// cannot be told.
func fileHolds(fsys vfs.FS, path string, v index.Value) (bool, error) {
	found, err := digestFile(fsys, path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errNotAFile) || errors.Is(err, ErrTooLarge) {
		return false, nil
	}
	return err == nil && found.size == v.Size() && (!v.Summed() || found.sum == v.Sum()), err
}
