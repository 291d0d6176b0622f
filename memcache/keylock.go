package memcache

import (
	"time"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
)

// keyLocks lets a writer keep other writers from one key while it does not hold
// the shard's lock, which guards the keyLocks themselves. A key's lock does not
// hold up RemoveAll or Close: they leave word, and the write counts as having come
// just before them.
type keyLocks[K comparable] struct {
	held  map[K]keyLock
	grown bool // held has been large, and a map never shrinks
}

type keyLock struct {
	freed   chan struct{} // made by the first who waits
	cleared Reason        // zero unless the cache was emptied meanwhile
}

func (l *keyLocks[K]) has(key K) bool {
	if len(l.held) == 0 {
		return false
	}
	_, held := l.held[key]
	return held
}

func (l *keyLocks[K]) put(key K, lock keyLock) {
	if l.held == nil {
		l.held = make(map[K]keyLock)
	}
	l.held[key] = lock
	l.grown = l.grown || len(l.held) > 8
}

// take locks key, which must be free.
func (l *keyLocks[K]) take(key K) { l.put(key, keyLock{}) }

// free unlocks key, and returns why the cache was emptied meanwhile, if it was.
func (l *keyLocks[K]) free(key K) (cleared Reason) {
	lock := l.held[key]
	delete(l.held, key)
	if lock.freed != nil {
		close(lock.freed)
	}
	if l.grown && len(l.held) == 0 {
		*l = keyLocks[K]{}
	}
	return lock.cleared
}

// whenFreed returns a channel that is closed when key, which is locked, is freed.
func (l *keyLocks[K]) whenFreed(key K) <-chan struct{} {
	lock := l.held[key]
	if lock.freed == nil {
		lock.freed = make(chan struct{})
		l.held[key] = lock
	}
	return lock.freed
}

// noteCleared tells all holders that the cache has been emptied.
func (l *keyLocks[K]) noteCleared(why Reason) {
	for key, lock := range l.held {
		lock.cleared = why
		l.held[key] = lock
	}
}

// keyLocked reports whether anyone holds key's lock. If not, nobody can until the
// shard's lock is given up.
func (s *shard[K, V]) keyLocked(key K, hash uint32) bool {
	if s.computes.Load() {
		if e := s.table.Find(key, hash); e != nil {
			s.noticeCompute(e, 0)
		}
	}
	return s.keys.has(key)
}

// noticeCompute bars any Compute of e that takes no lock. If one is under way, it
// locks the key on that one's behalf, so that others can wait for it.
func (s *shard[K, V]) noticeCompute(e *entry.Entry[K, V], cleared Reason) {
	e.Freeze()
	if e.Computing() && !s.keys.has(e.Key) {
		s.keys.put(e.Key, keyLock{cleared: cleared})
	}
}

// lockKey locks key's shard at a moment when nobody holds key's own lock.
func (d *directory[K, V]) lockKey(key K, hash uint32) *shard[K, V] {
	s := d.lock(hash)
	for s.keyLocked(key, hash) && !s.set.closed {
		freed := s.keys.whenFreed(key)
		s.unlock()
		<-freed
		s = d.lock(hash)
	}
	return s
}

// awaitKey returns the shard of w's key, locked, at a moment when nobody holds the key's
// own lock. That is s, if it need not wait. The write's life is not spent in waiting.
func (s *shard[K, V]) awaitKey(w *write[K, V]) *shard[K, V] {
	e := w.entry
	if !s.keyLocked(e.Key, e.Hash) {
		return s
	}
	s.unlock()
	s = s.set.owner.lockKey(e.Key, e.Hash)
	if w.now != 0 {
		waited := expiry.Now() - w.now
		w.now += waited
		e.Deadline().Postpone(waited, w.origin != policy.Restored)
	}
	return s
}

// mayHaveLockedKeys is false if keyLocked is false of every key.
func (s *shard[K, V]) mayHaveLockedKeys() bool { return s.computes.Load() || len(s.keys.held) > 0 }

// readerPatience bounds a reader's wait for a key's lock, since the reader may be the very
// function that holds it.
const readerPatience = 100 * time.Millisecond

// lockAndFind is for a reader who could not tell without the lock whether key is
// there. It waits for key's own lock only if the entry has run out meanwhile, since
// the holder's write comes before that. If the wait is too long, it finds nothing.
func (d *directory[K, V]) lockAndFind(key K, hash uint32) (*shard[K, V], *entry.Entry[K, V]) {
	for waited := false; ; waited = true {
		s := d.lock(hash)
		switch e := s.table.Find(key, hash); {
		case e == nil || !expire(e):
			return s, e
		case !s.keyLocked(key, hash):
			return s, s.find(key, hash)
		case waited:
			return s, nil
		}
		freed := s.keys.whenFreed(key)
		s.unlock()
		select {
		case <-freed:
		case <-time.After(readerPatience):
		}
	}
}
