package lrudisk

import (
	"errors"
	"iter"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
)

// A Cache is a bounded set of entries in one directory. It is safe for
// concurrent use.
type Cache struct {
	opts  Options
	dir   *directory
	log   *warn.Logger
	loads flight.Group[string, []byte] // of every Typed view, by entry

	// Lock order: Editor.mu, a chore's mu, a key lock, journal.mu, mu.
	// No I/O happens under mu.

	trimming, sweeping, rebuilding, draining chore

	// A key's lock keeps its committed files in step with its entry: shared
	// to open them, exclusive to rename or delete them or to start an edit.
	keyLocks [256]sync.RWMutex

	journal journal

	calls   sync.WaitGroup // calls, editors and chores that Close waits for
	closing sync.Once
	hits    atomic.Int64 // counted once the files are open, which is outside mu

	mu        sync.Mutex
	closed    bool
	index     *index
	maxBytes  int64
	edits     map[string]*Editor
	editEnded sync.Cond
	landings  map[string]*landing
	backlog   backlog
	litter    litter
	stats     Stats
}

// Stats describe a [Cache]. The counters start at zero in [Open].
type Stats struct {
	Hits      int64 // Gets that found their entry
	Misses    int64 // Gets that did not
	Commits   int64 // edits and Sets that took effect
	Evictions int64 // entries removed to stay within the limits
	Dropped   int64 // entries removed because a file was missing or damaged
	Rebuilds  int64 // times that the journal was written afresh

	Entries  int   // as Len
	Bytes    int64 // as Size
	MaxBytes int64 // the limit now in force
}

// Stats returns the cache's counters and size.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.stats
	s.Hits, s.Entries, s.Bytes, s.MaxBytes = c.hits.Load(), c.index.len, c.index.size, c.maxBytes
	return s
}

// Size returns the bytes that count toward [Options.MaxBytes].
func (c *Cache) Size() int64 { return c.Stats().Bytes }

// Len returns the number of entries.
func (c *Cache) Len() int { return c.Stats().Entries }

// Keys yields the keys as they were when the loop began, least recently used
// first. It uses none of them, and the loop may call any method of the cache.
func (c *Cache) Keys() iter.Seq[string] {
	return func(yield func(string) bool) {
		c.mu.Lock()
		keys := c.keysLocked()
		c.mu.Unlock()
		slices.Values(keys)(yield)
	}
}

func (c *Cache) keysLocked() []string {
	return slices.AppendSeq(make([]string, 0, c.index.len), c.index.oldestFirst())
}

// SetMaxBytes replaces [Options.MaxBytes]. If the cache is now too large, it
// shrinks in the background; [Cache.Flush] waits for that.
func (c *Cache) SetMaxBytes(n int64) error {
	err := checkRange("MaxBytes", n, c.opts.BlockSize, math.MaxInt64)
	if err == nil {
		err = c.whileOpen(func() error {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.maxBytes = n
			c.startLocked(&c.trimming)
			return nil
		})
	}
	return wrap("set limit of", c.dir.path, err)
}

// Flush finishes the background work, so that the cache is within its limits,
// and hands the whole journal to the operating system. Commits do not need it.
// It also reports a fault that stands in the way of that work.
func (c *Cache) Flush() error {
	return wrap("flush", c.dir.path, c.whileOpen(func() error {
		return errors.Join(c.claim(), c.finishWork())
	}))
}

// Close aborts the open edits, does what [Cache.Flush] does, and unlocks the
// directory. Open snapshots stay readable. Later calls of Close return nil.
func (c *Cache) Close() (err error) {
	c.closing.Do(func() {
		c.mu.Lock()
		c.closed = true
		editors := slices.Collect(maps.Values(c.edits))
		c.mu.Unlock()
		for _, e := range editors {
			_ = e.Abort() // finishWork tries again whatever fails here
		}
		c.calls.Wait()
		// A directory that has been deleted is not brought back only to be closed.
		if !errors.Is(c.dir.checkOwned(), errDirectoryGone) {
			err = errors.Join(c.claim(), c.finishWork())
		}
		err = errors.Join(err, c.releaseFiles())
	})
	return wrap("close", c.dir.path, err)
}

func (c *Cache) finishWork() error {
	return errors.Join(c.landAll(), c.finish(&c.trimming), c.finish(&c.sweeping), c.finish(&c.rebuilding),
		c.writeJournal(c.opts.Sync))
}

func (c *Cache) releaseFiles() error { return errors.Join(c.journal.close(), c.dir.release()) }

// whileOpen runs call, unless the cache is closed, and holds off Close meanwhile.
func (c *Cache) whileOpen(call func() error) error {
	c.mu.Lock()
	err := c.enterLocked()
	c.mu.Unlock()
	if err != nil {
		return err
	}
	defer c.calls.Done()
	return call()
}

// enterLocked holds off Close until c.calls.Done, if it returns nil.
func (c *Cache) enterLocked() error {
	if c.closed {
		return ErrClosed
	}
	c.calls.Add(1)
	return nil
}

func (c *Cache) keyLock(key string) *sync.RWMutex { return &c.keyLocks[uint8(c.index.hash(key))] }

// survive logs a fault that no caller hears of, if there is one.
func (c *Cache) survive(what string, err error) {
	if err != nil {
		c.log.Once("lrudisk: "+what, err, slog.String("dir", c.dir.path))
	}
}
