package metacache

import (
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/larder/larder/internal/errs"
	"github.com/larder/larder/internal/store"
	"github.com/larder/larder/internal/stripe"
	"github.com/larder/larder/internal/table"
	"github.com/larder/larder/internal/vfs"
	"github.com/larder/larder/internal/warn"
)

// A state is the part of a Cache that deals in encoded keys and values.
type state struct {
	name     string
	validity Validity
	opts     Options
	schema   table.Schema
	fs       vfs.FS
	log      *warn.Logger

	// session is nil before first use and after Close. Changing it takes both
	// opening and writing.
	session      atomic.Pointer[session]
	firstFault   atomic.Pointer[error]
	hits, misses stripe.Counter
	loads        detacher

	// opening is taken before writing. It is held while the token is computed,
	// so that a slow computation cannot overtake a later one.
	opening sync.Mutex
	folder  string // DIR/NAME, once found
	last    *place // which Close does not forget

	// writing orders writes with each other, with loads, and with a change of token.
	writing sync.Mutex
}

// A detacher is the part of a flight.Group that does not depend on the values' type.
type detacher interface {
	Idle() bool
	Detach(key string)
	DetachAll()
}

// A place is where the entries of the last computed token are.
type place struct {
	file string // DIR/NAME/TOKEN, or "" for memory
	// token is meaningful if known is set, even when there is no file.
	token Token
	known bool
	err   error // why there is no file
}

// A session is an open place. Its store never serves another token, so nothing
// that is under way in it can cross a Revalidate.
type session struct {
	place
	*store.Cache
}

// current returns the session, which it begins if there is none.
func (s *state) current() *session {
	if now := s.session.Load(); now != nil {
		return now
	}
	now, _ := s.open("open", false) // Err has it
	return now
}

// open sees to it that there is a session, for a token computed anew if asked.
func (s *state) open(op string, revalidate bool) (*session, error) {
	now, fresh, err := s.begin(revalidate)
	if !fresh && !revalidate {
		return now, nil
	}
	if err == nil && !fresh {
		err = now.Refresh()
	}
	switch {
	case !now.known:
		err = s.survive(noToken, op, now.err)
	case now.err != nil:
		err = s.survive(diskFailed, op, now.err)
	case errors.Is(err, store.ErrClosed):
		err = nil // Close or another Revalidate has overtaken this one
	default:
		err = s.survive(kindOf(err), op, err)
	}
	now.Settle()
	if fresh && err == nil {
		s.clearOld(now, now.Unwritten())
	}
	return now, err
}

// begin is the part of open that needs locks. It reports whether the session is new.
func (s *state) begin(revalidate bool) (now *session, fresh bool, err error) {
	s.opening.Lock()
	defer s.opening.Unlock()
	if revalidate || s.last == nil {
		s.last = s.locateLocked()
	}
	p := *s.last
	// With no token, nothing says that the entries in memory still hold.
	if now = s.session.Load(); now != nil && (!revalidate || p.known && now.known && p.token == now.token && p.file == now.file) {
		return now, false, nil
	}
	now = &session{p, store.NewCache(p.file, s.schema, s.opts.ReadOnly, store.Options{
		FS:    s.fs,
		Fault: func(err error) { _ = s.survive(kindOf(err), "use", err) },
	})}
	err = now.Refresh()
	s.replaceLocked(now)
	return now, true, err
}

func (s *state) locateLocked() *place {
	token, err := s.validity()
	if err != nil {
		return &place{err: err}
	}
	if s.folder == "" {
		if s.folder, err = s.findFolder(); err != nil {
			return &place{token: token, known: true, err: err}
		}
	}
	return &place{file: filepath.Join(s.folder, token.String()), token: token, known: true}
}

func (s *state) findFolder() (folder string, err error) {
	dir := s.opts.Dir
	if s.opts.DirFunc != nil {
		if dir, err = s.opts.DirFunc(); err != nil {
			return "", err
		} else if dir == "" {
			return "", errs.Because(ErrInvalid, "Options.DirFunc returned no folder")
		}
	}
	return filepath.Abs(filepath.Join(dir, s.name)) // the program may change its folder later
}

// replaceLocked ends the session, if any, in favor of next, which may be nil.
func (s *state) replaceLocked(next *session) {
	if s.session.CompareAndSwap(nil, next) {
		return
	}
	s.writing.Lock()
	old := s.session.Swap(next)
	s.loads.DetachAll()
	s.writing.Unlock()
	_ = old.Close() // it writes nothing, and cannot fail
}

// read appends the value of key to dst.
func (s *state) read(key, dst []byte) ([]byte, bool) {
	for now := s.session.Load(); ; now = nil {
		if now == nil { // calling current each time would show in Get's speed
			now = s.current()
		}
		if value, ok := now.Get(key, dst); ok || s.session.Load() == now {
			return value, ok
		}
	}
}

// write sets or removes key, and appends its old value to dst.
func (s *state) write(key, value []byte, remove bool, dst []byte) (old []byte, had bool) {
	now := s.current()
	for s.writing.Lock(); s.session.Load() != now; s.writing.Lock() {
		s.writing.Unlock()
		now = s.current()
	}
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
	s.settle(now)
	return old, had
}

// settle follows a write, once no lock is held.
func (s *state) settle(now *session) {
	if now.Settle() {
		s.clearOld(now, false)
	}
}

// entries yields slices that are valid for one turn of the loop.
func (s *state) entries(yield func(key, value []byte) bool) {
	for !s.current().Each(yield) { // it was closed just before it began
	}
}

// Revalidate computes the token again. If that has changed, the cache turns to
// the entries of the new token, and loads in progress are not kept. Either way
// it picks up what other processes have written, and tries the disk again if
// that had failed.
//
// If the validity returns an error, so does Revalidate, and the cache goes on
// empty and in memory until a later call succeeds.
func (c *Cache[K, V]) Revalidate() error {
	_, err := c.open("revalidate", true)
	return err
}

// Flush folds all entries into the token's file, checks it, and syncs it, so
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
			return errs.Wrap("metacache", "flush", c.name, now.err)
		}
		switch err := now.Flush(); {
		case err == nil:
			c.clearOld(now, true)
			return nil
		case !errors.Is(err, store.ErrClosed):
			return c.survive(kindOf(err), "flush", err)
		}
	}
}

// Close releases the cache's files, and like an exit it writes nothing and loses
// only what had to be kept in memory. Loads in progress are not kept. A later
// call of another method opens the files again, under the same token.
func (c *Cache[K, V]) Close() error {
	c.opening.Lock()
	defer c.opening.Unlock()
	c.replaceLocked(nil)
	return nil
}
