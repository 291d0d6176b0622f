package lrudisk

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const warnUnwritten = "cannot write the journal"

var errNoJournal = errors.New("the journal is not open")

// A backlog is the journal as Cache.mu sees it. Records are queued under that
// lock together with the change that they describe, so they have its order,
// and are written outside it.
type backlog struct {
	lines   []byte // not yet written; after a failed write, they start mid-line
	failing bool   // the last write failed
	records int    // CLEAN, READ and REMOVE lines, written or not

	rebuildAt int // no rebuild starts in the background with fewer records
	rebuilt   time.Time
	walking   bool     // a rebuild is copying the index
	removed   []string // keys that have gone since it last looked

	unsummed keyFilter
}

// A keyFilter holds, with false positives, the keys whose last record on the
// disk may be of values without checksums. Only a length would tell those from
// torn or newer files after a power loss, so before such a key's files are
// replaced, the journal is synced.
type keyFilter struct {
	bits [64]uint64
	used bool
}

func (f *keyFilter) add(hash uint32)      { f.bits[hash/64%64] |= 1 << (hash % 64) }
func (f *keyFilter) has(hash uint32) bool { return f.bits[hash/64%64]&(1<<(hash%64)) != 0 }

func (f *keyFilter) fill() {
	f.used = true
	for i := range f.bits {
		f.bits[i] = ^uint64(0)
	}
}

// A journal is the file that records are appended to.
type journal struct {
	readsQueued atomic.Bool // the backlog has READ records that nobody waits for

	mu        sync.Mutex               // held to write or replace the file; release it with unlockJournal
	file      atomic.Pointer[heldFile] // nil if only a rebuild can give one
	nameIsOld bool                     // the directory has been synced since the file got its name
	spare     []byte
}

func (j *journal) open(dir *directory) error {
	f, err := dir.hold(dir.file(journalName), os.O_WRONLY|os.O_APPEND)
	j.file.Store(f)
	j.nameIsOld = false
	return err
}

func (j *journal) close() error {
	if f := j.file.Swap(nil); f != nil {
		return f.Close()
	}
	return nil
}

func (j *journal) isCurrent(dir *directory) (bool, error) {
	return dir.leadsTo(dir.file(journalName), j.file.Load())
}

// countLocked notes a CLEAN, READ or REMOVE that has been queued.
func (c *Cache) countLocked() {
	c.backlog.records++
	if c.backlog.records >= c.backlog.rebuildAt {
		c.startLocked(&c.rebuilding)
	}
}

func (c *Cache) queueReadLocked(key string) {
	if c.backlog.failing {
		return // order of use is not worth a backlog without bound
	}
	c.backlog.lines = appendRecord(c.backlog.lines, readPrefix, key)
	c.journal.readsQueued.Store(true)
	c.countLocked()
}

// restateLocked ends an edit that has changed nothing. There may be no entry.
func (c *Cache) restateLocked(key string, id entryID) {
	if id == 0 {
		c.backlog.lines = appendRecord(c.backlog.lines, removePrefix, key)
	} else {
		c.index.touch(id)
		c.backlog.lines = appendEntry(c.backlog.lines, key, c.index.values(id))
	}
	c.countLocked()
}

// writeJournal returns when every record queued so far is with the operating
// system or, if durable, on the disk.
func (c *Cache) writeJournal(durable bool) error {
	c.journal.mu.Lock()
	defer c.unlockJournal()
	if !durable {
		return c.writeBacklog()
	}
	c.mu.Lock()
	c.backlog.unsummed.bits = [64]uint64{}
	c.mu.Unlock()
	err := c.writeBacklog()
	if err == nil {
		err = c.syncJournal()
	}
	if err != nil {
		c.mu.Lock()
		if c.backlog.unsummed.used {
			c.backlog.unsummed.fill()
		}
		c.mu.Unlock()
	}
	return err
}

// writeReads writes the READ records that are queued, unless someone else is
// writing and will find them. So a Get waits for no other call.
func (c *Cache) writeReads() {
	// Two turns cover nearly all overlaps. More would let a stream of other
	// Gets hold this caller here.
	for turn := 0; c.journal.readsQueued.Load(); turn++ {
		if turn == 2 {
			c.start(&c.draining)
			return
		}
		if !c.journal.mu.TryLock() {
			return
		}
		err := c.writeBacklog()
		c.journal.mu.Unlock()
		c.survive(warnUnwritten, err)
	}
}

func (c *Cache) unlockJournal() {
	c.journal.mu.Unlock()
	c.writeReads()
}

func (c *Cache) drainDueLocked() bool { return c.journal.readsQueued.Load() }

func (c *Cache) drain() error { return c.writeJournal(false) }

// writeBacklog needs journal.mu. What it fails to write stays queued, so the
// next write completes a torn line.
func (c *Cache) writeBacklog() error {
	j := &c.journal
	c.mu.Lock()
	lines, wasFailing := c.backlog.lines, c.backlog.failing
	c.backlog.lines, j.spare = j.spare[:0], lines
	j.readsQueued.Store(false)
	c.mu.Unlock()
	if len(lines) == 0 {
		return nil
	}
	n, err := 0, errNoJournal
	if f := j.file.Load(); f != nil {
		n, err = f.Write(lines)
	}
	if err != nil || wasFailing {
		c.mu.Lock()
		c.backlog.lines = slices.Insert(c.backlog.lines, 0, lines[n:]...)
		c.backlog.failing = err != nil
		c.mu.Unlock()
	}
	return err
}

// syncJournal needs journal.mu.
func (c *Cache) syncJournal() error {
	j := &c.journal
	f := j.file.Load()
	if f == nil {
		return errNoJournal
	}
	if err := f.Sync(); err != nil {
		// The system may have thrown the pages away, and a second sync would
		// not say so.
		return errors.Join(err, j.close())
	}
	if j.nameIsOld {
		return nil
	}
	err := c.dir.sync()
	j.nameIsOld = err == nil
	return err
}
