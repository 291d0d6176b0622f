package lrudisk

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"

	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/lrudisk/internal/index"
)

// A purpose is why an entry is looked up.
type purpose uint8

const (
	forGet     purpose = iota // a use, and a hit or a miss
	forRecheck                // after a miss that has been counted
	forEdit                   // finds an expired entry too
)

// newSnapshot is small enough to be inlined, as Get is; see [Snapshot].
func newSnapshot(c *Cache, key string, why purpose) (*Snapshot, error) {
	return new(Snapshot).open(c, key, why)
}

func (s *Snapshot) get(c *Cache, key string) (*Snapshot, error) {
	// A key that has an entry is valid, unless it is too long for the options.
	if len(key) > c.opts.maxKeyLen() {
		return nil, wrap("get", key, c.opts.checkKey(key))
	}
	s, err := s.open(c, key, forGet)
	return s, wrap("get", key, err)
}

// open makes s, which is new, a snapshot of key's entry, and returns it or nil.
func (s *Snapshot) open(c *Cache, key string, why purpose) (*Snapshot, error) {
	s.cache, s.key = c, key
	result := hasFiles
	if c.opts.Pack { // such a hit touches no file, so Close need not wait for it
		result, _ = c.table.lookup(s, why, false)
	}
	if result == found {
		if c.journal.HasReads() && c.gate.enter() == nil { // or else Close writes them
			c.journal.FlushReads()
			c.gate.leave()
		}
		return s, nil
	}
	err := c.gate.do(func() error { return s.finishOpening(why, result) })
	if err != nil {
		return nil, cmp.Or(c.opts.checkKey(key), err)
	}
	return s, nil
}

// finishOpening goes on from a first lookup, if there was one, that had this result.
func (s *Snapshot) finishOpening(why purpose, result outcome) (err error) {
	c := s.cache
	if result == hasFiles {
		result, err = s.lookupWithFiles(why)
		c.journal.FlushReads()
	}
	switch {
	case result == closing:
		return ErrClosed
	case result == expired:
		c.store.expire(s.key)
		err = ErrNotFound
	case result == absent:
		err = ErrNotFound
	case err != nil:
		_ = s.Close() // nothing was written
		// Too many open files, say, is no fault of the entry.
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrCorrupt) {
			c.store.drop(s.key, s.commit.Version, err)
			err = ErrNotFound
		}
	}
	switch {
	case why != forGet:
	case err == nil:
		c.fileHits.Add(1)
	case index.ValidKey(s.key, index.MaxKeyLen):
		c.misses.Add(1)
	}
	return err
}

func (s *Snapshot) lookupWithFiles(why purpose) (outcome, error) {
	lock := s.cache.store.locks.of(s.key)
	lock.RLock()
	defer lock.RUnlock()
	result, pending := s.cache.table.lookup(s, why, true)
	if result != found {
		return result, nil
	}
	return found, s.openFiles(pending)
}

// hold makes s.commit, whose values are another's, the snapshot's own, and pins its segment.
func (s *Snapshot) hold() {
	c := &s.commit
	if c.HasPacked() {
		s.segment = s.cache.store.segments.Pin(c.Extent.Segment)
		s.segment.Prefetch(int64(c.Extent.Offset), c.PackedSize())
	}
	s.count = len(c.Values)
	if s.count > len(s.few) {
		c.Values = slices.Clone(c.Values)
		return
	}
	for i, v := range c.Values { //nolint:staticcheck // copy would be a call
		s.few[i] = v
	}
	c.Values = nil
}

func (s *Snapshot) values() []index.Value {
	if s.commit.Values != nil {
		return s.commit.Values
	}
	return s.few[:s.count]
}

// openFiles needs the key's lock.
func (s *Snapshot) openFiles(pending *pendingCommit) error {
	values := s.values()
	s.files = make([]vfs.Reader, len(values))
	for i, v := range values {
		if v.Packed() {
			continue
		}
		size, err := s.files[i].Open(s.cache.dir.FS, s.cache.store.path(s.key, pending, i))
		if err != nil {
			return err
		}
		if size != v.Size() {
			return errWrongLength
		}
	}
	return nil
}
