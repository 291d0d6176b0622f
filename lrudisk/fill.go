package lrudisk

import (
	"context"
	"errors"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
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
// What the cache cannot keep is still held until the snapshots are closed: in a scratch
// file however large it is, or in memory if no file can be written. Limit what fill reads
// from a source that you do not trust.
//
// Values of up to 64 KiB are verified, and filled again if they are damaged. In a larger
// one, damage shows as [ErrCorrupt] when it is read, and the next call fills it again.
//
// An error from fill is returned as it is; a panic in fill is raised in every caller. The
// error is [ErrIncomplete] if fill does not write every value, or calls Abort without
// Commit. It need call neither, and should not defer Abort.
//
// A caller whose ctx ends returns at once. Fill's context ends when no caller is left, or
// when callers keep giving up on it. If it then fails, the next call of fill for the key
// gets a new Editor and may run twice as long, even with nobody waiting. So a slow download
// finishes in the end, and one that hangs is replaced.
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
		if result == nil { // the key had an entry after all
			s, err = snapshotOrMiss(c, key, forRecheck)
		} else {
			s, err = result.snapshot(c, key), nil
		}
	}
	return s, wrap("fill", key, err)
}

// snapshotOrMiss verifies the small values, and takes every failure but ErrClosed for a miss.
func snapshotOrMiss(c *Cache, key string, why purpose) (*Snapshot, error) {
	s, err := newSnapshot(c, key, why)
	for i := 0; err == nil && i < c.opts.ValueCount; i++ {
		err = s.verifySmall(i)
	}
	if err == nil || s == nil && (errors.Is(err, ErrNotFound) || errors.Is(err, ErrClosed)) {
		return s, err
	}
	if s != nil {
		_ = s.Close() // nothing was written
	}
	if !errors.Is(err, ErrCorrupt) { // drop has logged that
		c.dir.Warn("cannot read an entry, so filling it again", wrap("fill", key, err))
	}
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
func runFill(ctx context.Context, c *Cache, key string, fill func(context.Context, *Editor) error, run *flight.Load) (*filled, error) {
	// Another fill may have committed and ended since the caller's miss.
	s, err := snapshotOrMiss(c, key, forRecheck)
	if err == nil {
		_ = s.Close() // nothing was written
		return nil, nil
	}
	f := &spoolSet{sweeper: c.sweeper, spools: make([]*spool, c.opts.ValueCount)}
	defer f.discard()
	// Scratch files go in the directory, which may have been deleted. If this
	// fails, the commit will say so.
	_ = c.gate.do(c.checkWritable)
	err = fill(ctx, &Editor{c, key, f})
	if err != nil {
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
