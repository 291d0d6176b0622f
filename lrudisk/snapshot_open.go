package lrudisk

import (
	"errors"
	"io/fs"

	"github.com/larder/larder/internal/vfs"
)

// A purpose is why an entry is looked up.
type purpose uint8

const (
	forGet     purpose = iota // a use, and a hit or a miss
	forRecheck                // after a miss that has been counted
	forEdit                   // finds an expired entry too
)

func newSnapshot(c *Cache, key string, why purpose) (*Snapshot, error) {
	if err := c.gate.enter(); err != nil {
		return nil, err
	}
	defer c.gate.leave()
	s, err := openEntry(c, key, why)
	c.journal.FlushReads()
	switch {
	case why != forGet:
	case err == nil:
		c.hits.Add(1)
	default:
		c.misses.Add(1)
	}
	return s, err
}

func openEntry(c *Cache, key string, why purpose) (s *Snapshot, err error) {
	visit := func(e entry) {
		s = allocSnapshot(c, key, e, e.HasFiles())
		if e.Extent.Segment != 0 {
			s.segment = c.store.segments.Pin(e.Extent.Segment)
		}
	}
	outcome := hasFiles
	if c.opts.Pack {
		outcome = c.table.lookup(key, why, false, visit)
	}
	if outcome == hasFiles {
		lock := c.store.locks.of(key)
		lock.RLock()
		outcome = c.table.lookup(key, why, true, visit)
		if outcome == found {
			err = s.openFiles()
		}
		lock.RUnlock()
	}
	switch {
	case outcome == expired:
		c.store.expire(key)
		return nil, ErrNotFound
	case outcome == absent:
		return nil, ErrNotFound
	case err == nil:
		return s, nil
	}

	_ = s.Close() // nothing was written
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
		c.store.drop(key, s.entry.version, err)
		return nil, ErrNotFound
	}
	return nil, err // too many open files, say, is no fault of the entry
}

// allocSnapshot makes one allocation for an entry with one value.
func allocSnapshot(c *Cache, key string, e entry, withFiles bool) (s *Snapshot) {
	switch n := len(e.Values); {
	case !withFiles:
		s = new(Snapshot)
	case n > 1:
		s = &Snapshot{files: make([]vfs.Reader, n)}
	default:
		all := new(struct {
			Snapshot
			file    [1]vfs.Reader
			stream  [1]stream
			streams []stream
		})
		s, all.files, all.streams = &all.Snapshot, all.file[:], all.stream[:]
		defer s.initStreams(&all.streams)
	}
	s.cache, s.key, s.entry = c, key, e
	s.entry.Contents = e.Clone(s.oneValue[:])
	return s
}

// stream returns the stream of value i. Most packed values are read by Bytes, so
// the streams are made at first use.
func (s *Snapshot) stream(i int) *stream {
	if s.streams.Load() == nil {
		s.initStreams(new(make([]stream, len(s.entry.Values))))
	}
	return &(*s.streams.Load())[i]
}

func (s *Snapshot) initStreams(streams *[]stream) {
	for i := range *streams {
		(*streams)[i].init(s, i)
	}
	s.streams.CompareAndSwap(nil, streams)
}

// openFiles needs the key's lock.
func (s *Snapshot) openFiles() error {
	for i, v := range s.entry.Values {
		if v.Packed() {
			continue
		}
		size, err := s.files[i].Open(s.cache.dir.FS, s.cache.store.path(s.key, &s.entry, i))
		if err != nil {
			return err
		}
		if size != v.Size() {
			return errWrongLength
		}
	}
	return nil
}
