package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
)

// A Snapshot is an entry as [Cache.Get] found it. Its files are open, so later
// commits, removals and evictions do not affect it, nor does closing the
// cache. Close it when done.
//
// The methods of a Snapshot are safe for concurrent use. Each stream that they
// return has one user at a time.
type Snapshot struct {
	cache   *Cache
	key     string
	commit  uint64
	closed  atomic.Bool
	streams []stream
	first   [1]stream // backs streams if there is one value, to spare an allocation
}

// Get returns a snapshot of key's entry and makes it the most recently used.
// It fails with [ErrNotFound] if there is no entry, or if one of its files is
// missing or has the wrong length, in which case the entry is dropped.
func (c *Cache) Get(key string) (*Snapshot, error) {
	if err := c.opts.checkKey(key); err != nil {
		return nil, wrap("get", key, err)
	}
	s, err := c.snapshot(key, true)
	return s, wrap("get", key, err)
}

// snapshot counts as a use, and as a hit or miss, only if use is set.
func (c *Cache) snapshot(key string, use bool) (*Snapshot, error) {
	lock := c.keyLock(key)
	lock.RLock()
	s, l, err := c.describe(key, use)
	if err != nil {
		lock.RUnlock()
		return nil, err
	}
	defer c.calls.Done()
	for i := 0; i < len(s.streams) && err == nil; i++ {
		err = s.streams[i].open(c.committedFile(key, i, l))
	}
	lock.RUnlock()
	c.writeReads()
	if err == nil {
		if use {
			c.hits.Add(1)
		}
		return s, nil
	}

	_ = s.Close() // nothing was written
	if use {
		c.mu.Lock()
		c.stats.Misses++
		c.mu.Unlock()
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
		c.drop(key, s.commit, err)
		return nil, ErrNotFound
	}
	return nil, err // too many open files, say, is no fault of the entry
}

// describe returns a snapshot with no file open yet, and holds off Close.
func (c *Cache) describe(key string, use bool) (*Snapshot, *landing, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := c.index.find(key)
	if id == 0 && !c.closed {
		if use {
			c.stats.Misses++
		}
		return nil, nil, ErrNotFound
	}
	if err := c.enterLocked(); err != nil {
		return nil, nil, err
	}
	if use {
		c.index.touch(id)
		c.queueReadLocked(key)
	}
	s := &Snapshot{cache: c, key: key, commit: c.index.entry(id).commit}
	if s.streams = s.first[:]; c.opts.ValueCount > 1 {
		s.streams = make([]stream, c.opts.ValueCount)
	}
	for i, v := range c.index.values(id) {
		s.streams[i].snapshot, s.streams[i].value = s, v
	}
	return s, c.landings[key], nil
}

// Reader returns the stream of value i, the same one at each call. If the
// value is damaged, the stream fails with [ErrCorrupt] in place of its last
// bytes, so only a caller who stops early can get bad data without an error.
func (s *Snapshot) Reader(i int) io.Reader {
	if err := s.cache.opts.checkIndex(i); err != nil {
		return failedReader{wrap("read", s.key, err)}
	}
	return &s.streams[i]
}

// Bytes returns the whole of value i in a new slice, or [ErrCorrupt]. It does
// not move the value's Reader.
func (s *Snapshot) Bytes(i int) ([]byte, error) {
	if err := s.cache.opts.checkIndex(i); err != nil {
		return nil, wrap("read", s.key, err)
	}
	data, err := s.streams[i].readAll()
	return data, wrap("read", s.key, err)
}

// File returns the open file of value i, for seeking or sendfile. It returns nil
// if there is no such value, and may after Close. What is read from the file is
// not checked against the checksum. [Snapshot.Close] closes it.
func (s *Snapshot) File(i int) *os.File {
	if s.cache.opts.checkIndex(i) != nil {
		return nil
	}
	return s.streams[i].file.OS()
}

// Size returns the length of value i, or -1 if there is no such value.
func (s *Snapshot) Size(i int) int64 {
	if s.cache.opts.checkIndex(i) != nil {
		return -1
	}
	return int64(s.streams[i].value.size)
}

// Edit is [Cache.Edit], but fails with [ErrStale] if the entry has been
// committed, removed or evicted since the snapshot was taken. That makes a safe
// read-modify-write. It works after Close too.
func (s *Snapshot) Edit() (*Editor, error) {
	e, err := s.cache.edit(s.key, terms{snapshot: s})
	return e, wrap("edit", s.key, err)
}

// Close closes the snapshot's files. Later calls do nothing.
func (s *Snapshot) Close() (err error) {
	if s.closed.Swap(true) {
		return nil
	}
	for i := range s.streams {
		// The caller may have closed what File returned.
		if closeErr := s.streams[i].file.Close(); closeErr != nil && !errors.Is(closeErr, fs.ErrClosed) {
			err = closeErr
		}
	}
	return wrap("close", s.key, err)
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
