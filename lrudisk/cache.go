package lrudisk

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/cachedir"
	"github.com/larder/larder/lrudisk/internal/index"
	"github.com/larder/larder/lrudisk/internal/journal"
)

// A Cache is a bounded set of entries in one directory. It is safe for
// concurrent use.
type Cache struct {
	// A Cache only puts the steps of a call in order. Each part owns its state.
	//
	// Lock order: edit.mu, a task's mu (the evictor's before the expirer's), a key's
	// lock, the journal's file lock, table.mu. Under that come only leaves: the
	// locks of the segments' counts, the loads and the gate.

	opts    Options
	dir     *cachedir.Dir
	gate    *gate
	table   *table
	journal *journal.Writer
	store   *store
	loads   *loads
	sums    sumsCache

	evictor   *evictor
	sweeper   *sweeper
	rebuilder *rebuilder
	compactor *compactor
	expirer   *expirer

	burst            burst // decides which packed Sets check that their files are still there
	fileHits, misses atomic.Int64
	warnedOfWaste    atomic.Bool
	closing          sync.Once
}

// Stats describe a [Cache]. The counters start at zero in [Open].
type Stats struct {
	Hits      int64 // Gets that found their entry
	Misses    int64 // Gets that did not
	Commits   int64 // edits and Sets that took effect
	Evictions int64 // entries removed to stay within the limits
	Dropped   int64 // entries removed because a file was missing or damaged
	Rebuilds  int64 // times that the journal was written afresh

	Expirations int64 // entries removed because they had expired
	Compactions int64 // times that packed values were moved to free their segments

	Entries  int   // as Len
	Bytes    int64 // as Size
	MaxBytes int64 // the limit now in force
}

// Stats returns the cache's counters and size.
func (c *Cache) Stats() Stats {
	s := c.table.stats()
	s.Hits += c.fileHits.Load()
	s.Misses, s.Rebuilds, s.Compactions = c.misses.Load(), c.rebuilder.count.Load(), c.compactor.count.Load()
	return s
}

// Size returns the bytes that count toward [Options.MaxBytes].
func (c *Cache) Size() int64 { return c.Stats().Bytes }

// Len returns the number of entries. Like [Cache.Size], it counts an expired entry
// until a Get of it, a commit or [Cache.Flush] has removed it.
func (c *Cache) Len() int { return c.Stats().Entries }

// Keys yields the keys as they were when the loop began, least recently used
// first. It leaves out expired entries, it uses none of the keys,
// and the loop may call any method of the cache.
func (c *Cache) Keys() iter.Seq[string] {
	return func(yield func(string) bool) { slices.Values(c.table.keys(false))(yield) }
}

// Remove deletes the entry and its files. An absent key is no error. If the
// key is being edited, that edit's Commit fails with [ErrStale].
//
// If Remove fails to delete a file, the entry is gone all the same. With [Options.Pack]
// it also fails if the journal cannot be written, and the entry may then be back after
// a restart.
func (c *Cache) Remove(key string) error {
	err := c.opts.checkKey(key)
	if err == nil {
		err = c.remove(key)
	}
	return wrap("remove", key, err)
}

// RemoveAll does what [Cache.Remove] does for every entry and every open edit.
func (c *Cache) RemoveAll() error {
	c.loads.detachAll()
	err := c.remove(c.table.keys(true)...)
	if !c.opts.ReadOnly {
		err = cmp.Or(err, c.gate.do(func() error {
			c.sweeper.deleteLate()
			return c.compactor.compactAll()
		}))
	}
	return wrap("remove all in", c.dir.Path, err)
}

func (c *Cache) remove(keys ...string) error {
	return c.gate.do(func() (first error) {
		if c.opts.ReadOnly {
			return ErrReadOnly
		}
		for _, key := range keys {
			_, err := c.store.remove(key, c.table.remove)
			first = cmp.Or(first, err)
		}
		if c.opts.Pack { // where no deletion of a file makes the removal last
			first = cmp.Or(first, c.forceJournal())
		}
		if c.opts.Sync {
			return errors.Join(first, c.rebuilder.ensureJournal(), c.journal.Sync())
		}
		return first
	})
}

// forceJournal writes the journal of a packed cache, on a full disk too if the cache has
// any space to give up.
func (c *Cache) forceJournal() error {
	write := func() error {
		if c.journal.Flush() == nil {
			return nil
		}
		return cmp.Or(c.rebuilder.ensureJournal(), c.journal.Flush())
	}
	err := c.compactor.withRoom(write)
	for n := int64(index.DiskBlock); err != nil && vfs.IsFull(err) && c.store.segments.ShrinkReserve(n); n *= 2 {
		err = write()
	}
	return err
}

// SetMaxBytes replaces [Options.MaxBytes]. If the cache is now too large, it
// shrinks in the background; [Cache.Flush] waits for that.
func (c *Cache) SetMaxBytes(n int64) error {
	err := checkRange("MaxBytes", n, c.opts.BlockSize, math.MaxInt64)
	if err == nil {
		err = c.gate.do(func() error {
			if c.opts.ReadOnly {
				return ErrReadOnly
			}
			c.table.setMaxBytes(n)
			return nil
		})
	}
	return wrap("set limit of", c.dir.Path, err)
}

// Flush finishes the background work, so that the cache is within its limits,
// and hands the whole journal to the operating system. Commits do not need it.
// It also reports a fault that stands in the way of that work.
func (c *Cache) Flush() error {
	return wrap("flush", c.dir.Path, c.gate.do(c.flush))
}

// Close aborts the open edits, does what [Cache.Flush] does, and unlocks the
// directory. Open snapshots stay readable. Later calls of Close return nil.
func (c *Cache) Close() (err error) {
	c.closing.Do(func() {
		c.gate.close()
		for _, e := range c.table.refuseEdits() {
			_ = e.edit.abortIfOpen() // flush tries again whatever fails here
		}
		c.gate.wait()
		// A directory that has been deleted is not brought back only to be closed.
		if !errors.Is(c.dir.CheckOwned(), cachedir.ErrGone) {
			err = c.flush()
		}
		err = errors.Join(err, c.releaseFiles())
	})
	return wrap("close", c.dir.Path, err)
}

func (c *Cache) flush() error {
	if c.opts.ReadOnly {
		return nil
	}
	if c.opts.Pack {
		_ = c.forceJournal() // the steps below report what still fails
	}
	c.sweeper.deleteLate()
	return errors.Join(
		c.rebuilder.ensureJournal(),
		c.store.finishCommits(),
		c.expirer.finish(),
		c.evictor.finish(),
		c.compactor.compactAll(),
		c.sweeper.finish(),
		c.rebuilder.finish(),
		c.writeJournal(c.opts.Sync),
	)
}

func (c *Cache) writeJournal(durable bool) error {
	if durable {
		return c.journal.Sync()
	}
	return c.journal.Flush()
}

// checkWritable precedes a commit's first write.
func (c *Cache) checkWritable() error {
	if c.opts.ReadOnly {
		return ErrReadOnly
	}
	return errors.Join(c.rebuilder.ensureJournal(), c.sweeper.checkBacklog())
}

// catchUp follows a commit that has added so many bytes. It makes the writer do, or
// wait for, the work that the background is behind with.
func (c *Cache) catchUp(behind backlog, added int64) {
	c.expirer.wakeIfDue()
	if behind.evict {
		c.evictor.evictBytes(added)
	}
	if behind.compact {
		c.compactor.warn(c.compactor.finish())
	}
	if behind.rebuild {
		c.rebuilder.warn(c.rebuilder.finish())
	}
	if behind.wasteful && !c.warnedOfWaste.Swap(true) {
		c.dir.Warn("small files take several times MaxBytes on disk; set Options.Pack to keep small values together, "+
			"or Options.BlockSize to count whole blocks",
			fmt.Errorf("they take about %d bytes, and MaxBytes is %d", c.table.fileSpace(), c.Stats().MaxBytes))
	}
}

func (c *Cache) releaseFiles() error {
	c.store.segments.Close()
	return errors.Join(c.journal.Close(), c.dir.Release())
}
