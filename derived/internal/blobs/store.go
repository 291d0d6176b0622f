// Package blobs keeps a derived cache's content on disk. It writes, places,
// verifies, compresses and deletes files, and knows nothing of the index that
// says which of them are wanted.
//
//	d := store.NewDraft(opts)
//	defer d.Discard()
//	err := d.Fill(r)
//	sum := d.Sum()
//	err = d.Finish()
//	stamp, err := d.Place(file)
//
// [Store.Open] reads the content back, and fails with errs.Corrupt before the
// end unless it is right.
//
// Content lives at EPOCH/BUCKET/NUMBER. The caller never uses a number twice in
// an epoch, so a path only ever has one content, and a file can be deleted under
// no lock, with no fear that another process has just saved the same thing there.
package blobs

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/larder/larder/derived/internal/zstdpool"
	"github.com/larder/larder/internal/vfs"
)

// BucketSize is how many consecutive numbers share a folder.
const BucketSize = 1024

const separator = string(filepath.Separator)

// A File names a file of content.
type File struct{ Epoch, Number uint64 }

// Bucket returns the number of the file's folder.
func (f File) Bucket() uint64 { return f.Number / BucketSize }

// Temps provides the temporary files in which content is written.
type Temps interface {
	NewTemp() string
	Create(path string, perm fs.FileMode) (vfs.File, error)
	CreateOuter() (vfs.File, error) // on another disk, with luck
	Forget(path string)             // it has been renamed away
	RemoveTemp(path string)
}

// A Store is a folder of content. It is safe for concurrent use.
type Store struct {
	fs       vfs.FS
	dir      string
	temps    Temps
	zstd     *zstdpool.Pool
	pins     pins
	external external
}

// New returns the Store in dir. It does no I/O. The temporary files must be on the same file system.
func New(fsys vfs.FS, dir string, temps Temps, zstd *zstdpool.Pool) *Store {
	return &Store{fs: fsys, dir: dir, temps: temps, zstd: zstd}
}

// Path returns where f is, or would be.
func (s *Store) Path(f File) string {
	if f.Epoch == externalEpoch {
		return s.external.path(f.Number)
	}
	// Every hit comes here twice, so the path is built in one allocation.
	path := s.appendBucket(make([]byte, 0, 256), f.Epoch, f.Bucket())
	return string(strconv.AppendUint(append(path, separator...), f.Number, 10))
}

func (s *Store) bucketPath(epoch, bucket uint64) string {
	return string(s.appendBucket(nil, epoch, bucket))
}

// EpochPath returns the folder of an epoch.
func (s *Store) EpochPath(epoch uint64) string { return string(s.appendEpoch(nil, epoch)) }

func (s *Store) appendBucket(path []byte, epoch, bucket uint64) []byte {
	return strconv.AppendUint(append(s.appendEpoch(path, epoch), separator...), bucket, 10)
}

func (s *Store) appendEpoch(path []byte, epoch uint64) []byte {
	var name [8]byte
	binary.BigEndian.PutUint64(name[:], epoch)
	return hex.AppendEncode(append(append(path, s.dir...), separator...), name[:])
}

// Delete deletes f, and reports whether it was there. It returns [ErrPinned] for a file that is in
// use. New files have numbers from next on, so a bucket below next's is deleted too once it is empty.
func (s *Store) Delete(f File, next uint64) (found bool, err error) {
	err = s.unlessPinned(s.Path(f), s.fs.Remove)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	if f.Bucket() < next/BucketSize {
		_ = s.fs.Remove(s.bucketPath(f.Epoch, f.Bucket())) // fails unless it is empty
	}
	return err == nil, nil
}

// Exists reports whether anything is at f's path.
func (s *Store) Exists(f File) bool {
	_, err := s.fs.Lstat(s.Path(f))
	return err == nil
}

// HasContent reports whether any epoch has a folder.
func (s *Store) HasContent() (bool, error) {
	paths, err := s.Epochs()
	return len(paths) > 0, err
}

// Epochs returns the paths of all that is at the top of the store: the epochs' folders, and strays.
func (s *Store) Epochs() (paths []string, err error) {
	names, err := vfs.Names(s.fs, s.dir)
	for _, name := range names {
		paths = append(paths, s.dir+separator+name)
	}
	return paths, err
}

// Buckets returns the numbers of an epoch's buckets, highest first.
func (s *Store) Buckets(epoch uint64) (buckets []uint64, err error) {
	names, err := vfs.Names(s.fs, s.EpochPath(epoch))
	for _, name := range names {
		if n, ok := parseNumber(name); ok {
			buckets = append(buckets, n)
		}
	}
	slices.Sort(buckets)
	slices.Reverse(buckets)
	return buckets, err
}

// List returns the files of a bucket, and the paths of what else is there, which no index can want.
func (s *Store) List(epoch, bucket uint64) (files []File, strays []string, err error) {
	dir := s.bucketPath(epoch, bucket)
	entries, err := s.fs.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	}
	for _, e := range entries {
		if n, ok := parseNumber(e.Name()); ok && n/BucketSize == bucket && !e.IsDir() {
			files = append(files, File{epoch, n})
		} else {
			strays = append(strays, dir+separator+e.Name())
		}
	}
	return files, strays, err
}

// parseNumber reads a name that Path could have made.
func parseNumber(name string) (uint64, bool) {
	n, err := strconv.ParseUint(name, 10, 64)
	return n, err == nil && strconv.FormatUint(n, 10) == name
}
