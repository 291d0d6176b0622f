package runner

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// errOtherStdin refuses a result whose command may read what is now on standard input.
var errOtherStdin = errors.New("the result is for an empty standard input")

// quickRestore is the size up to which catching signals would take longer than the restore.
const quickRestore = 1 << 20

// maxText bounds the checkout's paths and a link's text.
const maxText = 1 << 16

// restore puts a result's outputs in place and its printed text into log. It
// replaces nothing until the whole result has been read and verified.
func (r *run) restore(ctx context.Context, h *derived.Handle, log *process.Log) error {
	if h.Size > quickRestore {
		// Nobody else would remove the temporary files beside the outputs.
		var stop func()
		ctx, stop = signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
	}
	u := unpacker{
		in: bufio.NewReaderSize(contextReader{ctx, h}, int(min(h.Size, 64<<10))), cacheDir: r.Dir,
		layout: tree.Layout{Size: h.Size, ModTime: time.Now()},
	}
	defer func() {
		for _, t := range u.targets {
			if err := t.Close(); err != nil {
				r.Logger.Warn("cannot remove a temporary file", "err", err)
			}
		}
	}()
	flags, err := readNumber(u.in)
	if err == nil && flags&ignoresStdin == 0 && r.stdin.MayHaveData() {
		return errOtherStdin
	}
	var dirs []string
	if err == nil {
		dirs, err = u.unpack(ctx, r.outputs, log)
	}
	if err != nil && ctx.Err() == nil {
		// Damage may be the cause. Reading to the end finds that out, and drops the object.
		_, verdict := io.Copy(io.Discard, u.in)
		err = cmp.Or(verdict, err)
	}
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	for _, t := range u.targets {
		if err := t.Commit(ctx); err != nil {
			return err
		}
	}
	return r.moveDepfile(dirs)
}

// An unpacker makes a temporary copy of each output of a result.
type unpacker struct {
	in       *bufio.Reader
	cacheDir string
	layout   tree.Layout // one time for all, so that make finds none older than another
	targets  []*target.Target
}

func (u *unpacker) unpack(ctx context.Context, outputs []output, log *process.Log) (dirs []string, err error) {
	text, err := u.text()
	if err != nil {
		return nil, err
	}
	dirs = strings.Split(text, "\x00")
	for _, o := range outputs {
		if err := u.unpackOutput(ctx, o); err != nil {
			return nil, err
		}
	}
	err = readSection(u.in, func(r io.Reader) error {
		_, err := io.CopyBuffer(log, r, make([]byte, min(u.layout.Size, 32<<10)))
		return err
	})
	if err != nil {
		return nil, err
	}
	// Only the end of the stream says that all before it was sound.
	if _, err := u.in.ReadByte(); !errors.Is(err, io.EOF) {
		return nil, cmp.Or(err, errors.New("the result has bytes after its end"))
	}
	return dirs[:len(dirs)-1], nil
}

func (u *unpacker) unpackOutput(ctx context.Context, o output) error {
	mode, err := readNumber(u.in)
	if err != nil {
		return err
	}
	t, err := target.Prepare(ctx, vfs.OS, o.name, target.Options{
		Tree: mode&isFolder != 0, Link: mode&isLink != 0, Follow: o.folder || mode&behindLink != 0, Cache: u.cacheDir,
	})
	if err != nil {
		return err
	}
	u.targets = append(u.targets, t)
	if mode&isLink != 0 {
		text, err := u.text()
		if err != nil {
			return err
		}
		return os.Symlink(text, t.Temp)
	}
	layout := u.layout
	layout.Perm = fs.FileMode(mode).Perm()
	return readSection(u.in, func(r io.Reader) error {
		if mode&isFolder != 0 && !t.Stream {
			return tree.Extract(vfs.OS, t.Temp, r, layout)
		}
		return tree.ExtractFile(vfs.OS, t.Temp, r, layout)
	})
}

func (u *unpacker) text() (text string, err error) {
	err = readSection(u.in, func(r io.Reader) error {
		data, err := io.ReadAll(io.LimitReader(r, maxText))
		text = string(data)
		return err
	})
	return text, err
}

type contextReader struct {
	ctx context.Context
	r   io.Reader
}

func (c contextReader) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}
