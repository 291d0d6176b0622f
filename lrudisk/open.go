package lrudisk

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"time"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/journal"
	"github.com/larder/larder/lrudisk/internal/segment"
)

// Open opens the cache in dir, and creates dir if need be. It fails with
// [ErrLocked] while another Cache has dir open; see [OpenContext]. Java takes no
// lock, so let it and this package take turns.
//
// Give the cache a directory of its own. It takes over the names journal,
// journal.tmp and journal.bkp, and deletes files that are named like its values,
// such as KEY.0, KEY.0.tmp or segment-1.pack, but belong to no entry. It leaves all
// others.
//
// Open reads the journal and resolves the edits that a crash cut short. If the
// cache is over its limits, it shrinks in the background.
func Open(dir string, opts Options) (*Cache, error) {
	c, err := open(vfs.OS, dir, opts)
	if err != nil && !opts.ReadOnly && vfs.IsReadOnly(err) {
		err = fmt.Errorf("%w (Options.ReadOnly opens a cache without writing to it)", err)
	}
	return c, wrap("open", dir, err)
}

// OpenContext is [Open], but waits while another Cache has dir open, as the old
// process does in a rolling restart. If ctx ends during the wait, the error matches
// both ctx.Err() and [ErrLocked]. If it has ended already, nothing is tried.
func OpenContext(ctx context.Context, dir string, opts Options) (*Cache, error) {
	if err := ctx.Err(); err != nil {
		return nil, wrap("open", dir, err)
	}
	// It polls, because a call that waits for a lock cannot be interrupted.
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		c, err := Open(dir, opts)
		if !errors.Is(err, ErrLocked) {
			return c, err
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", err, ctx.Err())
		case <-time.After(pause):
		}
	}
}

func open(fsys vfs.FS, path string, opts Options) (*Cache, error) {
	opts, err := opts.resolved()
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, errs.Because(ErrInvalid, "the directory's name is empty")
	}
	log := warn.New(opts.Logger)
	dir, err := cachedir.New(fsys, path, cachedir.Options{Sync: opts.Sync, ReadOnly: opts.ReadOnly, Log: log})
	if err != nil {
		return nil, err
	}
	if err := dir.Acquire(); err != nil {
		return nil, err
	}
	config := journal.Config{
		AppVersion: opts.AppVersion, ValueCount: opts.ValueCount, BlockSize: opts.BlockSize,
		MaxBytes: opts.MaxBytes, Sync: opts.Sync, Pack: opts.Pack, ReadOnly: opts.ReadOnly,
	}
	state, err := journal.Load(dir, config)
	if err != nil {
		return nil, errors.Join(err, dir.Release())
	}
	c := newCache(opts, dir, config, state, newLoads(log))
	if err := recoverCache(c, state); err != nil {
		return nil, errors.Join(err, c.releaseFiles())
	}
	c.table.counts = Stats{} // what recovery did is not counted
	c.rebuilder.count.Store(0)
	c.gate.open()
	if !opts.ReadOnly {
		c.table.wake = wakers{c.evictor.wake, c.rebuilder.wake, c.compactor.wake}
		c.sweeper.suspect(0)
		c.catchUp(backlog{wasteful: c.table.wakeAll().wasteful}, 0)
		c.sweeper.wake()
	}
	return c, nil
}

// newCache connects the parts of a cache. Its gate is closed, so that no task
// starts before the cache is recovered.
func newCache(opts Options, dir *cachedir.Dir, config journal.Config, state *journal.State, l *loads) *Cache {
	indexLock := new(sync.Mutex)
	w := journal.NewWriter(dir, config, state, indexLock)
	c := &Cache{opts: opts, dir: dir, gate: newGate(), journal: w, loads: l}
	locks := &keyLocks{seed: maphash.MakeSeed()}
	segments := segment.NewStore(dir, opts.MaxBytes, opts.Sync)
	c.table = newTable(&c.opts, indexLock, state.Index, w, segments, l)
	c.sweeper = newSweeper(c.gate, dir, c.table, locks)
	c.store = &store{opts: &c.opts, dir: dir, table: c.table, journal: w, segments: segments, locks: locks, sweeper: c.sweeper}
	c.expirer = newExpirer(c.gate, c.store)
	c.evictor = newEvictor(c.gate, c.store, c.expirer)
	c.rebuilder = newRebuilder(c.gate, c.store)
	c.compactor = newCompactor(c.gate, c.store)
	drain := &task{gate: c.gate, due: w.HasReads, run: w.Flush, warn: w.Warn}
	w.Drain = drain.wake
	return c
}
