package lrudisk

import (
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// A value is what the journal knows about one file.
type value struct {
	size   int32
	sum    uint32
	summed bool // false for what Java wrote
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func extendSum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

func allSummed(values []value) bool {
	return !slices.ContainsFunc(values, func(v value) bool { return !v.summed })
}

func sameSizes(a, b []value) bool {
	return slices.EqualFunc(a, b, func(a, b value) bool { return a.size == b.size })
}

var (
	errValueTooLarge = errs.Because(ErrTooLarge, "a value holds at most %d bytes", maxValueSize)
	errNotAFile      = errors.New("not a regular file")
	errWrongLength   = errs.Because(ErrCorrupt, "a value's file has changed length")
	errWrongSum      = errs.Because(ErrCorrupt, "a value does not match its checksum")
)

// measure reads a whole file and describes it.
func measure(fsys vfs.FS, path string) (value, error) {
	info, err := fsys.Stat(path)
	switch {
	case err != nil:
		return value{}, err
	case !info.Mode().IsRegular():
		return value{}, &fs.PathError{Op: "read", Path: path, Err: errNotAFile}
	case info.Size() > maxValueSize:
		return value{}, errValueTooLarge
	}
	f, err := vfs.Open(fsys, path)
	if err != nil {
		return value{}, err
	}
	defer func() { _ = f.Close() }()
	sum := crc32.New(castagnoli)
	n, err := io.Copy(sum, io.LimitReader(f, info.Size()))
	return value{size: int32(n), sum: sum.Sum32(), summed: true}, err
}

// storedIn reports whether the file at path holds v. An error means that it
// cannot be told.
func (v value) storedIn(fsys vfs.FS, path string) (bool, error) {
	found, err := measure(fsys, path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errNotAFile) || errors.Is(err, ErrTooLarge) {
		return false, nil
	}
	return err == nil && found.size == v.size && (!v.summed || found.sum == v.sum), err
}
