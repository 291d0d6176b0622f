package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/larder/larder/derived"
	"github.com/larder/larder/derived/cmd/larder/internal/inputs"
	"github.com/larder/larder/derived/cmd/larder/internal/process"
	"github.com/larder/larder/derived/cmd/larder/internal/result"
	"github.com/larder/larder/derived/internal/target"
	"github.com/larder/larder/derived/internal/tree"
	"github.com/larder/larder/internal/vfs"
)

// A misfit says why a result with the right key may not be what the command would give here.
type misfit string

func (m misfit) Error() string { return string(m) }

// quickRestore is the size up to which a restore is too brief to be worth catching signals for.
const quickRestore = 2 << 20

// restore puts a result's outputs in place and its printed text into log. It
// replaces nothing until the whole result has been read and verified.
func restore(ctx context.Context, t *task, h *derived.Handle, log *process.Log, opts Options) error {
	if h.Size > quickRestore {
		// Nobody else would remove the temporary files beside the outputs.
		var stop func()
		ctx, stop = process.Interruptible(ctx)
		defer stop()
	}
	r := restorer{task: t, cacheDir: opts.Dir, size: h.Size, modTime: inputs.FileClock(), folders: make(map[string]fileList)}
	defer func() {
		if err := r.close(); err != nil {
			opts.Logger.Warn("cannot remove a temporary file", "err", err)
		}
	}()
	source := contextReader{ctx, h}
	err := r.unpack(ctx, source, log)
	if err != nil && !errors.As(err, new(misfit)) {
		// Damage may be the cause. Reading to the end finds that out, and drops the object.
		_, verdict := io.Copy(io.Discard, source)
		err = cmp.Or(verdict, err)
	}
	if err == nil {
		err = r.commit(ctx)
	}
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// A restorer makes a temporary copy of each entry of a result, and then puts them in place.
type restorer struct {
	task     *task
	cacheDir string
	size     int64
	// modTime is that of all, so that make finds none older than another. It is from the
	// file system's clock, or a source that is edited just afterwards could seem older.
	modTime time.Time

	header  result.Header
	targets []*target.Target
	folders map[string]fileList // by their paths
}

func (r *restorer) unpack(ctx context.Context, source io.Reader, log *process.Log) error {
	reader, err := result.NewReader(source, r.size)
	if err != nil {
		return err
	}
	r.header = reader.Header
	if r.task.stdin.MayHaveData() && !r.header.IgnoresStdin {
		return misfit("standard input is an open pipe, and the stored run did not show that the command ignores one: add </dev/null")
	}
	return reader.Read(func(e result.Entry) error { return r.unpackEntry(ctx, e) }, log)
}

func (r *restorer) unpackEntry(ctx context.Context, e result.Entry) error {
	declared := func(o output) bool {
		inner, ok := strings.CutPrefix(e.Path, o.name+"/")
		return e.Path == o.name || ok && filepath.IsLocal(inner)
	}
	i := slices.IndexFunc(r.task.outputs, declared)
	if i < 0 {
		return fmt.Errorf("it has %q, which is not an output", e.Path)
	}
	o, isLink := r.task.outputs[i], e.Mode.Type() == fs.ModeSymlink
	follow := e.Linked || o.folder && e.Path == o.name
	if !follow && !isLink && linkStamp(e.Path) != 0 {
		// A command writes into a folder through a link. Whether it does so for a file, only running it shows.
		info, err := os.Stat(e.Path)
		follow = err == nil && info.IsDir() && e.Mode.IsDir()
		if !follow && (err != nil || info.Mode().IsRegular() || info.IsDir()) {
			return misfit(fmt.Sprintf("the output %q is a symbolic link now", e.Path))
		}
	}
	t, err := target.Prepare(ctx, vfs.OS, e.Path, target.Options{Tree: e.Mode.IsDir(), Link: isLink, Follow: follow, Cache: r.cacheDir})
	if err != nil {
		return err
	}
	r.targets = append(r.targets, t)
	layout := tree.Layout{Size: r.size, Perm: e.Mode, ModTime: r.modTime, Replaces: t.OldFolder}
	switch {
	case isLink:
		return os.Symlink(e.Link, t.Temp)
	case e.Mode.IsDir() && !t.Stream:
		return r.unpackFolder(e, t.Temp, layout)
	}
	return tree.ExtractFile(vfs.OS, t.Temp, e.Content, layout)
}

func (r *restorer) unpackFolder(e result.Entry, temp string, layout tree.Layout) error {
	if err := tree.Extract(vfs.OS, temp, e.Content, layout); err != nil || r.task.rewritesInPlace(e.Path) {
		return err
	}
	r.folders[e.Path] = listFiles(temp)
	return r.task.checkReplaceable(e.Path, r.folders[e.Path])
}

func (r *restorer) commit(ctx context.Context) error {
	// A download takes long enough for an edit.
	if err := r.task.checkOriginals(ctx); err != nil {
		return misfit(err.Error())
	}
	for _, t := range r.targets {
		if err := t.Commit(ctx); err != nil {
			return err
		}
	}
	for path, files := range r.folders {
		r.task.noteMade(path, files)
	}
	if r.task.mustMoveDepfile(r.header.Dirs) {
		return r.task.moveDepfile(r.header.Dirs, r.modTime)
	}
	return nil
}

func (r *restorer) close() (err error) {
	for _, t := range r.targets {
		err = errors.Join(err, t.Close())
	}
	return err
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
