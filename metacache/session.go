package metacache

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A rawCache is the part of a Cache that deals in encoded keys and values. It
// keeps one session open at a time.
type rawCache struct {
	opts   Options
	schema table.Schema
	fs     vfs.FS
	faults faultLog
	loads  detacher

	// session is nil before first use and after Close. Changing it takes opening,
	// and ending a session takes writing too.
	session atomic.Pointer[session]

	// opening is taken before writing. It is held while the token is computed,
	// so that a slow computation cannot overtake a later one.
	opening sync.Mutex
	locator locator

	// writing orders writes with each other, with loads, and with a change of token.
	writing sync.Mutex
}

// A detacher is the part of a flight.Group that does not depend on the values' type.
type detacher interface {
	Idle() bool
	Detach(key string)
	DetachAll()
}

// A session is an open location. Its store never serves another token, so nothing
// that is under way in it can cross a Revalidate.
type session struct {
	location
	*store.Cache
}

// current returns the session, which it begins if there is none.
func (s *rawCache) current() *session {
	if now := s.session.Load(); now != nil {
		return now
	}
	now, _ := s.open("open", false) // Err has it
	return now
}

// open ensures that there is a session, for a token computed anew if asked.
func (s *rawCache) open(op string, revalidate bool) (*session, error) {
	now, fresh, err := s.begin(revalidate)
	if !fresh && !revalidate {
		return now, nil
	}
	if err == nil && !fresh {
		err = now.Refresh()
	}
	switch {
	case !now.known:
		err = s.faults.record(noToken, op, now.err)
	case now.err != nil:
		err = s.faults.record(diskFailed, op, now.err)
	case errors.Is(err, store.ErrClosed):
		err = nil // Close or another Revalidate has overtaken this one
	default:
		err = s.faults.record(kindOf(err), op, err)
	}
	now.Maintain()
	if fresh && err == nil {
		s.evictTokens(now, now.Unwritten())
	}
	return now, err
}

// begin is the part of open that needs locks. It reports whether the session is new.
func (s *rawCache) begin(revalidate bool) (now *session, fresh bool, err error) {
	s.opening.Lock()
	defer s.opening.Unlock()
	at := s.locator.locate(revalidate)
	now = s.session.Load()
	if now != nil && (!revalidate || at.sameEntries(now.location)) {
		return now, false, nil
	}
	now = &session{at, store.NewCache(at.file, s.schema, store.CacheOptions{
		Options:  store.Options{FS: s.fs, Fault: func(err error) { _ = s.faults.record(kindOf(err), "use", err) }},
		ReadOnly: s.opts.ReadOnly,
		MaxBytes: s.opts.MaxTokenBytes,
	})}
	err = now.Refresh()
	s.replaceLocked(now)
	return now, true, err
}

// replaceLocked ends the session, if any, in favor of next, which may be nil.
func (s *rawCache) replaceLocked(next *session) {
	if s.session.CompareAndSwap(nil, next) {
		return
	}
	s.writing.Lock()
	old := s.session.Swap(next)
	s.loads.DetachAll()
	s.writing.Unlock()
	_ = old.Close() // it cannot fail
}

// read appends the value of key to dst.
func (s *rawCache) read(key, dst []byte) ([]byte, bool) {
	for now := s.session.Load(); ; now = nil {
		if now == nil { // calling current each time would show in Get's speed
			now = s.current()
		}
		value, ok := now.Get(key, dst)
		if ok || s.session.Load() == now { // or else the miss may be that of a closed store
			return value, ok
		}
	}
}

// lockSession takes writing, and returns the session that this keeps current.
func (s *rawCache) lockSession() *session {
	for {
		now := s.current()
		s.writing.Lock()
		if s.session.Load() == now {
			return now
		}
		s.writing.Unlock()
	}
}

// write sets or removes key, and appends its old value to dst.
func (s *rawCache) write(key, value []byte, remove bool, dst []byte) (old []byte, had bool) {
	now := s.lockSession()
	if remove {
		old, had = now.Delete(key, dst)
	} else {
		old, had = now.Set(key, value, dst)
	}
	// A load that begins from here on sees the write.
	if !s.loads.Idle() {
		s.loads.Detach(string(key))
	}
	s.writing.Unlock()
	s.maintain(now)
	return old, had
}

// maintain does what a write has put off until no lock is held.
func (s *rawCache) maintain(now *session) {
	if now.Maintain() {
		s.evictTokens(now, false)
	}
}

// entries yields slices that are valid for one turn of the loop.
func (s *rawCache) entries(yield func(key, value []byte) bool) {
	for !s.current().Each(yield) { // it was closed just before it began
	}
}

// Revalidate computes the token again. If that has changed, the cache turns to
// the entries of the new token, and loads in progress are not kept. Either way
// it notices if the files have been deleted or replaced, and tries the disk again
// if that had failed.
//
// If the validity returns an error, so does Revalidate, and the cache goes on
// empty and in memory until a later call succeeds.
func (c *Cache[K, V]) Revalidate() error {
	_, err := c.open("revalidate", true)
	return err
}

// Flush compacts all entries into the token's file, checks it, and syncs it, so
// that it is complete on its own. That also makes it the fastest to read. No
// program needs to call Flush for its entries to last.
//
// It does not compute the token again, and does nothing if the cache is read-only.
func (c *Cache[K, V]) Flush() error {
	for {
		now := c.current()
		if c.opts.ReadOnly {
			return nil
		}
		if now.err != nil {
			return errs.Wrap("metacache", "flush", c.faults.name, now.err)
		}
		err := now.Flush()
		switch {
		case err == nil:
			c.evictTokens(now, true)
			return nil
		case !errors.Is(err, store.ErrClosed):
			return c.faults.record(kindOf(err), "flush", err)
		}
	}
}

// Close releases the cache's files, and like an exit it loses
// only what had to be kept in memory. Loads in progress are not kept. A later
// call of another method opens the files again, under the same token.
func (c *Cache[K, V]) Close() error {
	c.opening.Lock()
	defer c.opening.Unlock()
	c.replaceLocked(nil)
	return nil
}
