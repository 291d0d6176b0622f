package lrudisk

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
)

// GetOrFill is [Cache.Get], but on a miss it calls fill to write the entry, and
// commits that if fill returns nil. Concurrent callers of a key share one call of
// fill, and each gets a snapshot of its own to close.
//
// Trouble in the cache does not fail the callers. If the entry is too large, the
// disk is full, the cache is read-only or the key has an [Editor], they still get
// what fill wrote, and it is not kept. The same goes if the key is set or removed
// while fill runs, which does not make the key busy.
//
// A caller whose ctx ends returns at once, and fill's context ends when no caller
// is left. If callers keep giving up on a fill, its context ends too, and it is
// called again with a new Editor. An error from fill is returned as it is; a panic
// in fill is raised in every caller. The error is [ErrIncomplete] if fill does not
// write every value, or calls Abort without Commit; it need call neither. A value over
// 2^31-1 bytes, which no snapshot can hold, is [ErrTooLarge].
//
// If the key's previous fill also ended because its callers' deadlines passed, this
// one goes on without them until it has run twice as long, so that a caller who
// retries is served in the end.
func (c *Cache) GetOrFill(ctx context.Context, key string, fill func(context.Context, *Editor) error) (*Snapshot, error) {
	err := c.opts.checkKey(key)
	if err == nil && fill == nil {
		err = errs.Because(ErrInvalid, "fill is nil")
	}
	if err != nil {
		return nil, wrap("fill", key, err)
	}
	s, err := snapshotOrMiss(c, key, forGet)
	for errors.Is(err, ErrNotFound) {
		result, fillErr := c.loads.fills.Do(ctx, key, func(ctx context.Context, run *flight.Load) (*filled, error) {
			return runFill(ctx, c, key, fill, run)
		})
		if fillErr != nil {
			return nil, fillErr
		}
		s, err = result.snapshot(c, key)
	}
	return s, wrap("fill", key, err)
}

// snapshotOrMiss takes every failure but ErrClosed for a miss.
func snapshotOrMiss(c *Cache, key string, why purpose) (*Snapshot, error) {
	s, err := newSnapshot(c, key, why)
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrClosed) {
		return s, err
	}
	c.dir.Warn("cannot open an entry, so filling it again", wrap("fill", key, err))
	return nil, ErrNotFound
}

// loads are the calls of GetOrFill and of Typed.GetOrLoad that are under way.
type loads struct {
	fills flight.Group[string, *filled]
	typed flight.Group[string, loaded] // of every view, by entry
}

func newLoads(log *warn.Logger) *loads {
	l := new(loads)
	l.fills.Log, l.typed.Log = log, log
	l.fills.Retain, l.fills.Release = (*filled).retain, (*filled).release
	return l
}

// detach keeps the result of key's load, if it has one, from being stored.
func (l *loads) detach(key string) {
	l.fills.Detach(key)
	l.typed.Detach(key)
}

func (l *loads) detachAll() {
	l.fills.DetachAll()
	l.typed.DetachAll()
}

// warnUnkept logs why the result of a load was not stored, unless that is as it
// should be.
func warnUnkept(c *Cache, op, subject string, err error) {
	if !errors.Is(err, ErrStale) && !errors.Is(err, ErrClosed) && !errors.Is(err, ErrReadOnly) {
		c.dir.Warn("cannot store a loaded value", wrap(op, subject, err))
	}
}

// runFill returns nil if the key has an entry after all.
func runFill(ctx context.Context, c *Cache, key string, write func(context.Context, *Editor) error, run *flight.Load) (*filled, error) {
	// Another fill may have committed and ended since the caller's miss.
	if s, err := snapshotOrMiss(c, key, forRecheck); err == nil {
		_ = s.Close() // nothing was written
		return nil, nil
	}
	f := &fill{dir: c.dir, spools: make([]*spool, c.opts.ValueCount)}
	defer f.discard()
	// Scratch files go in the directory, which may have been deleted. If this
	// fails, the commit will say so.
	_ = c.gate.do(c.checkWritable)
	if err := write(ctx, &Editor{c, key, f}); err != nil {
		return nil, err
	}
	result, err := f.finish()
	if err != nil {
		return nil, wrap("fill", key, err)
	}
	err = result.commit(c, key, run.Detached)
	result.kept = err == nil
	warnUnkept(c, "fill", key, err)
	return result, nil
}

// A fill is the target of the Editor that GetOrFill hands out. Unlike an edit it is
// private: the cache knows nothing of it until it is complete.
type fill struct {
	dir *cachedir.Dir

	editState
	spools  []*spool // by value
	expires int64
	aborted bool
}

func (f *fill) restart(i int) *spool {
	f.spools[i].unlink()
	f.spools[i].close()
	f.spools[i] = &spool{dir: f.dir}
	return f.spools[i]
}

func (f *fill) writer(i int) io.Writer { return &fillWriter{f, i, f.restart(i)} }

func (f *fill) setValue(i int, value []byte) error {
	f.write(f.restart(i), value)
	return f.fault
}

func (f *fill) write(s *spool, p []byte) {
	if int64(len(p)) > index.MaxValueSize-s.digest.Size {
		f.fault = errValueTooLarge
	}
	if f.fault == nil {
		s.write(p)
	}
}

func (f *fill) externalPath(i int) (string, error) { return f.restart(i).reserve() }

func (f *fill) setExpires(nanos int64) { f.expires = nanos }

// commit only ends the writing. The commit follows when the fill function returns.
func (f *fill) commit() error {
	f.ended = true
	return f.fault
}

func (f *fill) abortIfOpen() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.aborted, f.ended = f.aborted || !f.ended, true
	return nil
}

// finish hands the spools over to the result.
func (f *fill) finish() (*filled, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	if f.aborted {
		return nil, errs.Because(ErrIncomplete, "fill aborted its edit, and returned no error")
	}
	if f.fault != nil {
		return nil, f.fault
	}
	result := &filled{spools: f.spools, contents: index.Contents{Committed: time.Now().UnixNano(), Expires: f.expires}}
	for i, s := range f.spools {
		if s == nil {
			return nil, errs.Because(ErrIncomplete, "value %d was not written", i)
		}
		if err := s.adopt(); err != nil {
			return nil, incompleteIfMissing(i, err)
		}
		result.contents.Values = append(result.contents.Values, s.digest.Value())
	}
	f.spools = nil
	return result.retain(), nil
}

// discard frees what finish has not handed over.
func (f *fill) discard() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
	for _, s := range f.spools {
		s.unlink()
		s.close()
	}
}

type fillWriter struct {
	fill  *fill
	i     int
	spool *spool
}

// Write implements the writer that [Editor.Writer] describes.
func (w *fillWriter) Write(p []byte) (int, error) {
	w.fill.mu.Lock()
	defer w.fill.mu.Unlock()
	if !w.fill.ended && w.fill.spools[w.i] == w.spool {
		w.fill.write(w.spool, p)
	}
	return len(p), nil
}
