package inputs

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/larder/larder/derived/cmd/larder/internal/stamp"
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
	if f.info.Stamp == 0 {
		f.info, err = stamp.Stat(f.Path)
	}
	switch mode := f.info.Mode; {
	case f.Link != "" && stamp.IsMissing(err):
		f.Kind = Dangling
	case err != nil:
		return err
	case mode.IsDir():
		f.Kind = Folder
	case !mode.IsRegular() && f.named && !isNullDevice(f.Path):
		return fmt.Errorf("the input %q is a pipe or a device, which cannot be read twice", f.Path)
	case !mode.IsRegular():
		f.Kind = Special
	case mode&0o100 != 0:
		f.Kind = Executable
	default:
		f.Kind = Regular
	}
	if !f.hasContent() {
		return nil
	}
	return r.digest(ctx, f)
}

// digest sets f.Digest from the notes, or else by reading the file.
func (r Reader) digest(ctx context.Context, f *File) error {
	dir := r.Checkout.seenFrom(f.Path)
	f.Digest, f.settled = r.Notes.Digest(dir, f.Path, f.info.Stamp)
	if f.settled {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	settled := f.info.Settled() // which must be so before the reading begins
	size, err := f.hash()
	// The files in /proc and /sys give false sizes, and change without a new stamp.
	f.settled = err == nil && settled && size == f.info.Size
	if f.settled {
		r.Notes.SetDigest(dir, f.Path, f.info.Stamp, f.Digest)
	}
	return err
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
	if err == nil && !(stamp.Check{Path: f.Path, Stamp: f.info.Stamp}).Holds() {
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

func isNullDevice(path string) bool {
	info, err := os.Stat(path)
	null, nullErr := os.Stat(os.DevNull)
	return err == nil && nullErr == nil && os.SameFile(info, null)
}
