package tree

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/larder/larder/derived/internal/platform"
	"github.com/larder/larder/internal/crc32c"
	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
)

// Write writes the stream to w. It returns [ErrChanged], naming the entry,
// unless the names, the links and the content are at the end as the stream shows
// them. New times, owners or permissions alone are no change.
func (l *Listing) Write(ctx context.Context, w io.Writer) error {
	buf := make([]byte, 64<<10)
	var err error
	if l.Mode.IsDir() {
		err = l.archive(ctx, w, buf)
	} else {
		l.entries[0].sum, err = l.copyFile(ctx, w, l.entries[0], buf)
	}
	if err != nil {
		return err
	}
	err = l.rescan(ctx, func(was, now entry) bool {
		return was.mode.Type() == now.mode.Type() && was.size == now.size && was.target == now.target
	})
	if err != nil {
		return err
	}
	// Only reading again tells a write from a touch. It also finds the writes that
	// leave a file's times alone: through a mapping, or within one tick of the clock.
	for _, e := range l.entries {
		if e.size == 0 {
			continue
		}
		sum, err := l.copyFile(ctx, io.Discard, e, buf)
		if err != nil {
			return err
		}
		if sum != l.entries[e.first].sum {
			return l.changed(e.name)
		}
	}
	return nil
}

func (l *Listing) archive(ctx context.Context, w io.Writer, buf []byte) error {
	tw := tar.NewWriter(w)
	for i := 1; i < len(l.entries); i++ {
		e := &l.entries[i]
		h := &tar.Header{Format: tar.FormatGNU, Typeflag: tar.TypeReg, Name: e.name, Mode: int64(e.mode.Perm()), Size: e.size}
		switch {
		case e.mode.IsDir():
			h.Typeflag, h.Name = tar.TypeDir, e.name+"/"
		case e.mode.Type() == fs.ModeSymlink:
			h.Typeflag, h.Linkname, h.Mode = tar.TypeSymlink, filepath.ToSlash(e.target), 0o777
		case e.first != i:
			h.Typeflag, h.Linkname, h.Size = tar.TypeLink, l.entries[e.first].name, 0
		}
		err := tw.WriteHeader(h)
		if err == nil && h.Typeflag == tar.TypeReg {
			e.sum, err = l.copyFile(ctx, tw, *e, buf)
		}
		if err != nil {
			return err
		}
	}
	return tw.Close()
}

// copyFile copies exactly e.size bytes and returns their checksum.
func (l *Listing) copyFile(ctx context.Context, w io.Writer, e entry, buf []byte) (sum uint32, err error) {
	// O_NONBLOCK keeps a pipe that has taken the file's place from blocking the open.
	f, err := l.fs.OpenFile(l.path(e.name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if isGone(err) {
		return 0, l.changed(e.name)
	} else if err != nil {
		return 0, err
	}
	defer func() { _ = f.Close() }()
	for left := e.size; ; {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		n, err := f.Read(buf)
		left -= int64(n)
		switch {
		case errors.Is(err, io.EOF) && left == 0:
			return sum, nil
		case errors.Is(err, io.EOF) || left < 0 || errors.Is(err, syscall.EISDIR):
			return 0, l.wrongSize(f, e)
		case err != nil:
			return 0, err
		}
		sum = crc32c.Update(sum, buf[:n])
		if _, err := w.Write(buf[:n]); err != nil {
			return 0, err
		}
	}
}

// wrongSize explains a file that did not have e.size bytes.
func (l *Listing) wrongSize(f vfs.File, e entry) error {
	if info, err := f.Stat(); err == nil && platform.StampOf(info) == e.stamp && isPseudoSize(e.size) {
		return errs.Because(errs.Invalid, "%q is not of the size that it reports, like the files in /proc and /sys: save a copy", l.path(e.name))
	}
	return l.changed(e.name)
}

func isPseudoSize(size int64) bool { return size == 0 || size == int64(os.Getpagesize()) }
