package target

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/larder/larder/internal/vfs"
)

// isStream reports whether name, which old describes, is or leads to something
// that is to be written to and not replaced.
func isStream(fsys vfs.FS, name string, old fs.FileInfo) bool {
	const special = fs.ModeDevice | fs.ModeNamedPipe | fs.ModeSocket
	if old.Mode().Type() != fs.ModeSymlink {
		return old.Mode()&special != 0 || isDescriptor(name)
	}
	info, err := fsys.Stat(name)
	return err == nil && info.Mode()&special != 0 || slices.ContainsFunc(linkChain(fsys, name), isDescriptor)
}

// isDescriptor recognizes the name of an open file, which /dev/stdout leads to
// even when the output goes to a regular file.
func isDescriptor(name string) bool {
	dir := path.Dir(name)
	inProc, _ := path.Match("/proc/*/fd", dir)
	return inProc || dir == "/dev/fd"
}

// writeThrough copies Temp to the device or pipe. Like a shell's redirection, it
// waits for a pipe to have a reader.
func (t *Target) writeThrough(ctx context.Context) error {
	info, err := t.fs.Stat(t.path)
	if err != nil {
		return err
	}
	flag, isPipe := os.O_WRONLY, info.Mode().Type() == fs.ModeNamedPipe
	if isPipe {
		flag |= syscall.O_NONBLOCK // so that neither the open nor a write outlasts ctx
	} else if info.Mode().IsRegular() {
		flag |= os.O_APPEND // after what the descriptor's owner has written
	}
	dst, err := t.fs.OpenFile(t.path, flag, 0)
	for isPipe && errors.Is(err, syscall.ENXIO) {
		if err := pause(ctx); err != nil {
			return err
		}
		dst, err = t.fs.OpenFile(t.path, flag, 0)
	}
	if err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = dst.Close() })
	err = t.copy(dst, t.Temp)
	if !stop() {
		return ctx.Err()
	}
	return cmp.Or(err, dst.Close())
}
