package metacache

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
)

// A rawCache is the part of a Cache that deals in encoded keys and values. It
// keeps one store open at a time.
type rawCache struct {
	opts   Options
	schema table.Schema
	fs     vfs.FS
	faults faultLog
	loads  detacher

	// opened is nil before first use and after Close. Changing it takes opening,
	// and closing a store takes writing too.
	opened atomic.Pointer[openStore]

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

// An openStore is the store at one location. It never serves another token, so nothing
// that is under way in it can cross a Revalidate.
type openStore struct {
	location
	*store.Cache
}

// current returns the open store, which it opens if there is none.
func (s *rawCache) current() *openStore {
	if now := s.opened.Load(); now != nil {
		return now
	}
	now, _ := s.open("open", false) // Err has it
	return now
}

// open ensures that a store is open, for a token computed anew if asked.
func (s *rawCache) open(op string, revalidate bool) (*openStore, error) {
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

// begin is the part of open that needs locks. It reports whether the open store is new.
func (s *rawCache) begin(revalidate bool) (now *openStore, fresh bool, err error) {
	s.opening.Lock()
	defer s.opening.Unlock()
	at := s.locator.locate(revalidate)
	now = s.opened.Load()
	if now != nil && (!revalidate || at.sameEntries(now.location)) {
		return now, false, nil
	}
	now = &openStore{at, store.NewCache(at.file, s.schema, store.CacheOptions{
		Options:  store.Options{FS: s.fs, Fault: func(err error) { _ = s.faults.record(kindOf(err), "use", err) }},
		ReadOnly: s.opts.ReadOnly,
		MaxBytes: s.opts.MaxTokenBytes,
	})}
	err = now.Refresh()
	s.replaceLocked(now)
	return now, true, err
}

// replaceLocked closes the store, if any, in favor of next, which may be nil.
func (s *rawCache) replaceLocked(next *openStore) {
	if s.opened.CompareAndSwap(nil, next) {
		return
	}
	s.writing.Lock()
	old := s.opened.Swap(next)
	s.loads.DetachAll()
	s.writing.Unlock()
	_ = old.Close() // it cannot fail
}

// read appends the value of key to dst.
func (s *rawCache) read(key, dst []byte) ([]byte, bool) {
	for now := s.opened.Load(); ; now = nil {
		if now == nil { // calling current each time would show in Get's speed
			now = s.current()
		}
		value, ok := now.Get(key, dst)
		if ok || s.opened.Load() == now { // or else the miss may be that of a closed store
			return value, ok
		}
	}
}

// lockStore takes writing, and returns the open store that this keeps current.
func (s *rawCache) lockStore() *openStore {
	for {
		now := s.current()
		s.writing.Lock()
		if s.opened.Load() == now {
			return now
		}
		s.writing.Unlock()
	}
}

// write sets or removes key, and appends its old value to dst.
func (s *rawCache) write(key, value []byte, remove bool, dst []byte) (old []byte, had bool) {
	now := s.lockStore()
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
func (s *rawCache) maintain(now *openStore) {
	if now.Maintain() {
		s.evictTokens(now, false)
	}
}

// entries yields slices that are valid for one turn of the loop.
func (s *rawCache) entries(yield func(key, value []byte) bool) {
	for !s.current().Each(yield) { // it was closed just before it began
	}
}
