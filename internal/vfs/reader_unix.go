//go:build unix

package vfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"syscall"
)

const hasBareFiles = true

// A bareFile is a descriptor. Like an os.File, it is closed if it is lost.
type bareFile struct {
	name    string // "" unless open
	fd      int
	cleanup runtime.Cleanup
}

func (f *bareFile) isOpen() bool { return f.name != "" }

func (f *bareFile) open(name string) (size int64, err error) {
	f.fd, err = openDescriptor(name, os.O_RDONLY, 0)
	if err != nil {
		return 0, err
	}
	f.name = name
	f.cleanup = runtime.AddCleanup(f, func(fd int) { _ = syscall.Close(fd) }, f.fd)
	// Seeking takes a tenth off a small read, compared with fstat.
	size, err = syscall.Seek(f.fd, 0, io.SeekEnd)
	if errors.Is(err, syscall.EINVAL) {
		return -1, nil // a folder, on some file systems
	}
	return size, f.wrap("seek", err)
}

func (f *bareFile) readAt(p []byte, off int64) (total int, err error) {
	const most = 1 << 30 // macOS refuses a read of 2 GiB
	for total < len(p) && err == nil {
		err = f.wrap("read", uninterrupted(func() error {
			rest := p[total:]
			n, err := syscall.Pread(f.fd, rest[:min(len(rest), most)], off+int64(total))
			total += max(n, 0)
			if n == 0 && err == nil {
				return io.EOF
			}
			return err
		}))
	}
	return total, err
}

func (f *bareFile) handOver() *os.File {
	f.cleanup.Stop()
	_, _ = syscall.Seek(f.fd, 0, io.SeekStart) // open has shown that it can seek
	file := os.NewFile(uintptr(f.fd), f.name)
	f.name = ""
	return file
}

func (f *bareFile) close() error {
	f.cleanup.Stop()
	err := f.wrap("close", syscall.Close(f.fd))
	f.name = ""
	return err
}

func (f *bareFile) wrap(op string, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // io.ReaderAt returns it unwrapped
		return err
	}
	return &fs.PathError{Op: op, Path: f.name, Err: err}
}
