package lrudisk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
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
	entry   entry
	closed  atomic.Bool
	files   []vfs.Reader
	streams []stream

	// These back the slices if there is one value, to spare allocations.
	oneValue  [1]index.Value
	oneFile   [1]vfs.Reader
	oneStream [1]stream
}

// Get returns a snapshot of key's entry and makes it the most recently used.
// It fails with [ErrNotFound] if there is no entry, or if one of its files is
// missing or has the wrong length, in which case the entry is dropped.
func (c *Cache) Get(key string) (*Snapshot, error) {
	if err := c.opts.checkKey(key); err != nil {
		return nil, wrap("get", key, err)
	}
	s, err := newSnapshot(c, key, true)
	return s, wrap("get", key, err)
}

// newSnapshot counts as a use, and as a hit or miss, only if use is set.
func newSnapshot(c *Cache, key string, use bool) (*Snapshot, error) {
	if err := c.gate.enter(); err != nil {
		return nil, err
	}
	defer c.gate.leave()
	s, err := openEntry(c, key, use)
	switch {
	case !use:
	case err == nil:
		c.hits.Add(1)
	default:
		c.misses.Add(1)
	}
	return s, err
}

func openEntry(c *Cache, key string, use bool) (*Snapshot, error) {
	lock := c.store.locks.of(key)
	lock.RLock()
	var s *Snapshot
	c.table.lookup(key, use, func(e entry) {
		s = &Snapshot{cache: c, key: key}
		s.entry = e.clone(s.oneValue[:])
	})
	if s == nil {
		lock.RUnlock()
		return nil, ErrNotFound
	}
	err := s.openFiles()
	lock.RUnlock()
	c.journal.FlushReads()
	if err == nil {
		return s, nil
	}

	_ = s.Close() // nothing was written
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
		c.store.drop(key, s.entry.version, err)
		return nil, ErrNotFound
	}
	return nil, err // too many open files, say, is no fault of the entry
}

// openFiles needs the key's lock.
func (s *Snapshot) openFiles() error {
	s.files, s.streams = s.oneFile[:], s.oneStream[:]
	if n := len(s.entry.values); n > 1 {
		s.files, s.streams = make([]vfs.Reader, n), make([]stream, n)
	}
	for i, v := range s.entry.values {
		size, err := s.files[i].Open(s.cache.dir.FS, s.cache.store.path(s.key, &s.entry, i))
		if err != nil {
			return err
		}
		if size != v.Size() {
			return errWrongLength
		}
		s.streams[i].init(s, i)
	}
	return nil
}

// dropEntry drops the entry, which cause shows to be damaged, if the cache is
// still open.
func (s *Snapshot) dropEntry(cause error) {
	_ = s.cache.gate.do(func() error {
		s.cache.store.drop(s.key, s.entry.version, cause)
		return nil
	})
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
	data, err := s.readAll(i)
	return data, wrap("read", s.key, err)
}

func (s *Snapshot) readAll(i int) ([]byte, error) {
	if s.closed.Load() {
		return nil, ErrClosed
	}
	raw := rawStream{snapshot: s, i: i}
	data, err := raw.readAll()
	if errors.Is(err, ErrCorrupt) {
		s.dropEntry(err)
	}
	return data, err
}

// File returns the open file of value i, for seeking or sendfile. It returns nil
// if there is no such value, and may after Close. What is read from the file is
// not checked against the checksum. [Snapshot.Close] closes it.
func (s *Snapshot) File(i int) *os.File {
	if s.cache.opts.checkIndex(i) != nil {
		return nil
	}
	return s.files[i].OS()
}

// Size returns the length of value i, or -1 if there is no such value.
func (s *Snapshot) Size(i int) int64 {
	if s.cache.opts.checkIndex(i) != nil {
		return -1
	}
	return s.entry.values[i].Size()
}

// Edit is [Cache.Edit], but fails with [ErrStale] if the entry has been
// committed, removed or evicted since the snapshot was taken. That makes a safe
// read-modify-write. It works after Close too.
func (s *Snapshot) Edit() (*Editor, error) {
	return newEditor(s.cache, s.key, editOptions{ifVersion: new(s.entry.version)})
}

// Close closes the snapshot's files. Later calls do nothing.
func (s *Snapshot) Close() (err error) {
	if s.closed.Swap(true) {
		return nil
	}
	for i := range s.files {
		// The caller may have closed what File returned.
		closeErr := s.files[i].Close()
		if closeErr != nil && !errors.Is(closeErr, fs.ErrClosed) {
			err = closeErr
		}
	}
	return wrap("close", s.key, err)
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }
