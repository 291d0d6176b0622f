package faultfs

import (
	"errors"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
)

type file struct {
	vfs.File
	fs      *FS
	node    *node // nil outside the root
	appends bool
	closed  atomic.Bool
}

func (f *file) Read(p []byte) (int, error) {
	return look(f.fs, Read, f.Name(), func(string) (int, error) { return f.File.Read(p) })
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	return look(f.fs, Read, f.Name(), func(string) (int, error) { return f.File.ReadAt(p, off) })
}

func (f *file) Stat() (fs.FileInfo, error) {
	return look(f.fs, Stat, f.Name(), func(string) (fs.FileInfo, error) { return f.File.Stat() })
}

func (f *file) Map(size int, writable bool) (vfs.Mapping, error) {
	return look(f.fs, Map, f.Name(), func(string) (vfs.Mapping, error) { return f.File.Map(size, writable) })
}

func (f *file) TryLock(mode vfs.LockMode) (bool, error) {
	return look(f.fs, Lock, f.Name(), func(string) (bool, error) { return f.File.TryLock(mode) })
}

func (f *file) Lock(mode vfs.LockMode) error {
	if err := f.fs.enter(Lock, f.Name()); err != nil {
		return err
	}
	return f.File.Lock(mode)
}

func (f *file) Write(p []byte) (int, error) {
	whence := io.SeekCurrent
	if f.appends {
		whence = io.SeekEnd
	}
	off, err := f.Seek(0, whence)
	if err != nil {
		return 0, err
	}
	return f.write(p, off, f.File.Write)
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	return f.write(p, off, func(p []byte) (int, error) { return f.File.WriteAt(p, off) })
}

// write passes on as much of p as the hook and the free space allow.
func (f *file) write(p []byte, off int64, do func([]byte) (int, error)) (int, error) {
	fault := f.fs.enter(Write, f.Name())
	if fault != nil {
		p = p[:len(p)/2]
	}
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	info, err := f.File.Stat()
	if err != nil {
		return 0, err
	}
	growth := max(0, off+int64(len(p))-info.Size())
	if over := growth - f.fs.free; over > 0 {
		p, growth, fault = p[:max(0, int64(len(p))-over)], f.fs.free, f.full(Write)
	}
	f.fs.free -= growth
	n, err := do(p)
	if err != nil {
		return n, err
	}
	return n, fault
}

func (f *file) full(op Op) error { return &fs.PathError{Op: string(op), Path: f.Name(), Err: ErrFull} }

func (f *file) Allocate(size int64) error {
	return f.fs.change(Allocate, f.Name(), func() error {
		info, err := f.File.Stat()
		if err != nil {
			return err
		}
		growth := max(0, size-info.Size())
		if growth > f.fs.free {
			return f.full(Allocate)
		}
		f.fs.free -= growth
		return f.File.Allocate(size)
	})
}

func (f *file) Truncate(size int64) error {
	return f.fs.change(Truncate, f.Name(), func() error {
		if info, err := f.File.Stat(); err == nil {
			f.fs.refundLocked(max(0, info.Size()-size))
		}
		return f.File.Truncate(size)
	})
}

func (f *file) Chmod(mode fs.FileMode) error {
	return f.fs.change(Chmod, f.Name(), func() error { return f.File.Chmod(mode) })
}

// Sync syncs only the model, which keeps tests quick.
func (f *file) Sync() error {
	return f.fs.change(Sync, f.Name(), func() error {
		if f.closed.Load() {
			return &fs.PathError{Op: string(Sync), Path: f.Name(), Err: fs.ErrClosed}
		}
		f.node.sync()
		return nil
	})
}

func (f *file) Close() error {
	fault := f.fs.enter(Close, f.Name())
	if !f.closed.Swap(true) {
		f.fs.open.Add(-1)
	}
	return errors.Join(fault, f.File.Close())
}
