package lrudisk

import (
	"errors"
	"hash/maphash"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// Open opens the cache in dir, and creates dir if need be. It fails with
// [ErrLocked] while another Cache has dir open. Java takes no lock, so let it
// and this package take turns.
//
// Give the cache a directory of its own. It takes over the names journal,
// journal.tmp and journal.bkp, and deletes files that are named like its values,
// KEY.0 or KEY.0.tmp, but belong to no entry. It leaves all others.
//
// Open reads the journal and resolves the edits that a crash cut short. If the
// cache is over its limits, it shrinks in the background.
func Open(dir string, opts Options) (*Cache, error) {
	c, err := open(vfs.OS, dir, opts)
	return c, wrap("open", dir, err)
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
	dir, err := cachedir.New(fsys, path, cachedir.Options{Sync: opts.Sync, Log: log})
	if err != nil {
		return nil, err
	}
	if err := dir.Acquire(); err != nil {
		return nil, err
	}
	config := journal.Config{AppVersion: opts.AppVersion, ValueCount: opts.ValueCount, BlockSize: opts.BlockSize, Sync: opts.Sync}
	state, err := journal.Load(dir, config)
	if err != nil {
		return nil, errors.Join(err, dir.Release())
	}
	c := newCache(opts, dir, state.Index, journal.NewWriter(dir, config, state))
	c.loads.Log = log
	if err := c.recover(state); err != nil {
		return nil, errors.Join(err, c.releaseFiles())
	}
	c.table.counts = Stats{} // what recovery did is not counted
	c.rebuilder.count.Store(0)
	c.sweeper.suspect(0)
	c.gate.open()
	c.evictor.wakeIfDue()
	c.sweeper.wake()
	return c, nil
}

// newCache connects the parts of a cache. Its gate is closed, so that no task
// starts before the cache is recovered.
func newCache(opts Options, dir *cachedir.Dir, x *index.Index, w *journal.Writer) *Cache {
	c := &Cache{opts: opts, dir: dir, gate: newGate(), journal: w}
	locks := &keyLocks{seed: maphash.MakeSeed()}
	c.table = newTable(&c.opts, x, w, &c.loads)
	c.sweeper = newSweeper(c.gate, dir, c.table, locks)
	c.store = &store{opts: &c.opts, dir: dir, table: c.table, journal: w, locks: locks, sweeper: c.sweeper}
	c.evictor = newEvictor(c.gate, c.store)
	c.rebuilder = newRebuilder(c.gate, c.store)
	drain := &task{gate: c.gate, due: w.HasReads, run: w.Flush, warn: w.Warn}
	c.table.onOverLimit, c.table.onJournalLong, w.Drain = c.evictor.wake, c.rebuilder.wake, drain.wake
	return c
}

// recover brings the files and the journal into agreement, and opens the journal.
func (c *Cache) recover(state *journal.State) error {
	if state.Header == journal.HeaderOther && state.ValueCount > c.opts.ValueCount {
		// The sweeper would not know these files for the cache's own.
		err := c.dir.EachValueFile(state.ValueCount, func(path, _ string, _ bool) error { return c.dir.Remove(path) })
		c.dir.WarnUndeleted(err)
	}
	for _, u := range state.Unfinished {
		if err := c.store.recoverEdit(state.Index.Key(u.ID), u); err != nil {
			return err
		}
	}
	switch {
	case state.Header != journal.HeaderOurs:
		return c.rebuilder.rebuild()
	case state.Irregular:
		// On a full disk the entries can still be read and evicted, and each
		// edit tries the rebuild again.
		c.rebuilder.warn(c.rebuilder.rebuild())
	default:
		if err := c.journal.Open(); err != nil {
			return err
		}
	}
	c.store.warnUnrenamed(c.store.finishCommits())
	c.journal.TryFlush()
	return nil
}
