package memcache

import (
	"cmp"
	"math"
	"sync/atomic"
	"time"
	"weak"

	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
)

// lives gives each value that is set its [entry.Life].
type lives[K comparable, V any] struct {
	ttl     time.Duration
	ttlFunc func(K, V) time.Duration
	idle    int64
	aged    atomic.Bool // a Loader refreshes values by their age
	timed   atomic.Bool // any of the above is in use
}

func (l *lives[K, V]) init(opts *Options[K, V]) {
	l.ttl, l.ttlFunc, l.idle = opts.TTL, opts.TTLFunc, int64(opts.IdleTTL)
	l.timed.Store(l.ttl > 0 || l.ttlFunc != nil || l.idle > 0)
}

// startAging has the values that are set from now on record when that was.
func (l *lives[K, V]) startAging() {
	l.aged.Store(true)
	l.timed.Store(true)
}

// of may call TTLFunc, so the caller holds no shard's lock.
func (l *lives[K, V]) of(key K, value V) entry.Life {
	if !l.timed.Load() {
		return entry.Life{}
	}
	ttl := cmp.Or(l.ttl, entry.Never)
	if l.ttlFunc != nil {
		ttl = max(l.ttlFunc(key, value), 0)
	}
	life := l.until(0)
	life.Until = entry.After(life.Now, int64(ttl))
	return life
}

// until returns the Life of a value that has a deadline of its own.
func (l *lives[K, V]) until(deadline int64) entry.Life {
	return entry.Life{Now: expiry.Now(), Until: deadline, Idle: l.idle, Aged: l.aged.Load()}
}

// use reports whether an entry with the deadline d is alive, and counts it as
// read. Without the lock, false is only a hint: the deadline may be moving.
func (l *lives[K, V]) use(d *entry.Deadline[K, V]) bool {
	return d.Earliest() == entry.Never || d.Use(expiry.Now(), l.idle)
}

// alive is use without the reading.
func alive[K comparable, V any](e *entry.Entry[K, V]) bool {
	at := e.Deadline().Earliest()
	return at == entry.Never || at > expiry.Now()
}

// expire reports whether e's deadline has passed, and if so sees to it that no hit
// or overwrite prolongs it. The caller holds the lock.
func expire[K comparable, V any](e *entry.Entry[K, V]) bool {
	d := e.Deadline()
	return d != nil && d.Expire(expiry.Now())
}

// SetTTL makes key expire ttl from now, or never if ttl is zero, until it is next
// set. [Options.IdleTTL] still applies. If that brings the deadline forward, a refresh
// that is under way will not be kept. It returns [ErrNotFound] if key is not in the cache.
func (c *Cache[K, V]) SetTTL(key K, ttl time.Duration) error {
	if err := checkNotNegative("the TTL", ttl); err != nil {
		return withKey("SetTTL", key, err)
	}
	hash := c.hasher.Sum(key)
	s := c.shards.lockKey(key, hash)
	defer s.unlock()
	e := s.find(key, hash)
	if e == nil {
		return withKey("SetTTL", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	now := expiry.Now()
	e.Freeze()
	s.schedule.Remove(e)
	until := entry.After(now, int64(cmp.Or(ttl, entry.Never)))
	if until < e.Deadline().Fixed() {
		e.Revise()
		s.written(key)
	}
	e.SetUntil(until)
	s.schedule.Add(e, now)
	return nil
}

// The timer looks at this many entries at a time, and then lets writers in.
const expiryBatch = 256

// expireDue takes up to so many steps through the schedule, and reports whether more
// may be due.
func (s *shard[K, V]) expireDue(now int64, steps int) (more bool) {
	for range steps {
		e, more := s.schedule.Step(now)
		if !more {
			return false
		}
		// Whoever holds the key's lock is about to replace e, or else schedules it again.
		if e != nil && !s.keyLocked(e.Key, e.Hash) {
			s.remove(e, Expired)
		}
	}
	return true
}

// expireOne reports whether a short search has found and removed an expired entry.
func (s *shard[K, V]) expireOne(now int64) bool {
	before := s.expirations
	for range expirySteps {
		if !s.expireDue(now, 1) || s.expirations > before {
			break
		}
	}
	return s.expirations > before
}

// expireAll removes every expired entry of locked shards.
func (set *shardSet[K, V]) expireAll() {
	for s := range set.all() {
		if s.schedule.Len() > 0 {
			s.expireDue(expiry.Now(), math.MaxInt)
		}
	}
}

// expirer returns what the timer of s runs. It holds s weakly, so that the timer
// does not keep a dropped cache alive.
func expirer[K comparable, V any](s *shard[K, V]) func() {
	self := weak.Make(s)
	return func() {
		s := self.Value()
		for more := s != nil; more; {
			s.mu.Lock()
			if s.replaced {
				s.mu.Unlock()
				return
			}
			more = s.expireDue(expiry.Now(), expiryBatch)
			s.schedule.Rearm() // even if there is more, in case Finalize holds this goroutine up
			s.unlock()
		}
	}
}
