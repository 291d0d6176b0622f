package inputs

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/vfs"
)

// filesPerTask is enough work to be worth a goroutine, even if all of it is only looked up.
const filesPerTask = 256

var buffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// readAll fills in the kind, digest and stamp of each file.
func (r Reader) readAll(ctx context.Context, files []File) error {
	readEach := func(files []File) error {
		for i := range files {
			if err := r.read(ctx, &files[i]); err != nil {
				return err
			}
		}
		return nil
	}
	if len(files) <= filesPerTask {
		return readEach(files)
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for part := range slices.Chunk(files, filesPerTask) {
		group.Go(func() error { return readEach(part) })
	}
	return group.Wait()
}

func (r Reader) read(ctx context.Context, f *File) (err error) {
	info := f.info
	if info == nil {
		stamp, perm, ok := platform.StampOfRegular(f.Path)
		if ok && r.recall(f, stamp, perm) {
			return nil
		}
		info, err = os.Stat(f.Path)
	}
	switch {
	case f.Link != "" && isMissing(err):
		f.Kind = Dangling
		return nil
	case err != nil:
		return err
	case info.IsDir():
		f.Kind = Folder
		return nil
	case !info.Mode().IsRegular() && f.named && !isNullDevice(info):
		return fmt.Errorf("the input %q is a pipe or a device, which cannot be read twice", f.Path)
	case !info.Mode().IsRegular():
		f.Kind = Special
		return nil
	}
	if r.recall(f, platform.StampOf(info), info.Mode()) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	// An edit in the same tick of the clock as the last one would leave the stamp
	// as it is. So a digest is noted only if that tick was over before the reading.
	settled := time.Since(latestChange(info)) > settleTime
	size, err := f.hash()
	// The files in /proc and /sys give false sizes, and change without a new stamp.
	if err == nil && settled && size == info.Size() {
		r.Notes.SetDigest(r.Checkout.seenFrom(f.Path), f.Path, f.stamp, f.Digest)
	}
	return err
}

// recall describes the regular file f, and reports whether its digest was among the notes.
func (r Reader) recall(f *File, stamp platform.Stamp, perm fs.FileMode) (known bool) {
	f.Kind, f.stamp = Regular, stamp
	if perm&0o100 != 0 {
		f.Kind = Executable
	}
	f.Digest, known = r.Notes.Digest(r.Checkout.seenFrom(f.Path), f.Path, stamp)
	return known
}

// hash sets f.Digest, and returns how many bytes that covers.
func (f *File) hash() (size int64, err error) {
	// O_NONBLOCK keeps a pipe that has taken the file's place from blocking the open.
	file, err := vfs.OS.OpenFile(f.Path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return 0, err
	}
	defer func() { _ = file.Close() }()
	f.Digest, size, err = Sum(file)
	if err != nil {
		return 0, err
	}
	info, err := file.Stat()
	if err == nil && platform.StampOf(info) != f.stamp {
		err = fmt.Errorf("the input %q changed while it was read", f.Path)
	}
	return size, err
}

// Sum returns the digest and the size of what r holds.
func Sum(r io.Reader) (digest [sha256.Size]byte, size int64, err error) {
	buf := buffers.Get().(*[64 << 10]byte)
	defer buffers.Put(buf)
	h := sha256.New()
	// The struct hides WriteTo, which would bring a buffer of its own.
	size, err = io.CopyBuffer(h, struct{ io.Reader }{r}, buf[:])
	h.Sum(digest[:0])
	return digest, size, err
}

func isNullDevice(info fs.FileInfo) bool {
	null, err := os.Stat(os.DevNull)
	return err == nil && os.SameFile(info, null)
}
