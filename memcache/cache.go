package memcache

import (
	"cmp"
	"iter"
	"time"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/keyhash"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/pressure"
	"github.com/larder/larder/memcache/internal/tally"
)

// A Cache maps keys to values in memory, within limits. It is safe for
// concurrent use. Make one with [New].
//
// As with a built-in map, a key of interface type must hold a comparable value.
type Cache[K comparable, V any] struct {
	// Readers use these without a lock, and they seldom change.
	hasher       keyhash.Hasher[K]
	tally        tally.Tally
	ticks        policy.Clock
	clock        expiry.Clock
	refs         references[K, V]
	ttl          time.Duration
	overwrites   bool // sets may overwrite entries in place
	alwaysFollow bool // Options.FollowMemory
	follower     *pressure.Follower
	finalizer    finalizer[K, V]

	shard shard[K, V]
	loads flight.Group[K, *entry.Entry[K, V]]
}

// cacheLine covers the pairs of lines that x86 fetches, and Apple's long ones.
const cacheLine = 128

// New returns an empty cache. It fails only if a setting is negative.
func New[K comparable, V any](opts Options[K, V]) (*Cache[K, V], error) {
	if err := opts.check(); err != nil {
		return nil, opError("New", err)
	}
	log := warn.New(opts.Logger)
	limit := budget.Limit{Cost: opts.MaxCost, Entries: opts.MaxEntries}
	c := &Cache[K, V]{
		hasher:       keyhash.New[K](),
		clock:        expiry.NewClock(),
		ttl:          opts.TTL,
		alwaysFollow: opts.FollowMemory,
		finalizer:    newFinalizer(opts.Finalize, log),
	}
	// Deadlines and the owners of pointers are kept under the lock.
	c.overwrites = entry.CanOverwrite[V]() && c.ttl == 0 && !c.finalizer.countsOwners()
	c.refs.init(limit, c.released)
	c.tally = tally.New(len(c.refs.stripes))
	c.loads.Share, c.loads.Release, c.loads.Log = (*entry.Entry[K, V]).Retain, c.refs.release, log

	s := &c.shard
	s.cache = c
	s.table.Clear()
	s.policy.Reset(&c.ticks)
	s.schedule.Init(c.clock, expirer(c))
	s.budget.SetLimit(limit)

	c.follower = pressure.NewFollower(memoryTarget[K, V]{c})
	c.follower.Follow(c.followsMemory(limit))
	return c, nil
}

// lock locks the cache's shard and returns it.
func (c *Cache[K, V]) lock() *shard[K, V] {
	c.shard.lock()
	return &c.shard
}

// Get returns key's value and whether there is one. It does not retain the
// value, which may therefore be finalized at any moment: where Finalize frees
// or reuses values, use [Cache.GetAndRetain].
func (c *Cache[K, V]) Get(key K) (V, bool) {
	hash := c.hasher.Sum(key)
	e := c.shard.table.Find(key, hash)
	if e != nil && e.Deadline() != nil && c.expired(e) {
		// Only the lock settles a race with SetTTL.
		s := c.lock()
		e = s.find(key, hash)
		s.unlock()
	}
	if e == nil {
		c.tally.Add(tally.Miss)
		var zero V
		return zero, false
	}
	e.RecordHit(c.ticks.Now())
	c.tally.Add(tally.Hit)
	return e.Value(), true
}

// GetAndRetain returns a reference to key's value, or [ErrNotFound]. Until the
// reference is released, the value is neither evicted nor finalized.
func (c *Cache[K, V]) GetAndRetain(key K) (Ref[V], error) {
	if ref, ok := c.lookup(key); ok {
		return ref, nil
	}
	return Ref[V]{}, withKey("GetAndRetain", key, cmp.Or(c.checkUse(key), ErrNotFound))
}

// checkUse says why an operation on key cannot go ahead, if it cannot.
func (c *Cache[K, V]) checkUse(key K) error {
	if c.closed() {
		return ErrClosed
	}
	return checkKey(key)
}

// All yields the entries in no particular order, and retains each value for
// the duration of the loop body. It counts as no use of them.
//
// The cache may be changed meanwhile, from the loop or elsewhere. A key that is
// present throughout is yielded once; one that comes or goes may or may not be.
func (c *Cache[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		visit := func(e *entry.Entry[K, V]) bool {
			defer c.refs.release(e)
			return yield(e.Key, e.Value())
		}
		for e := range c.shard.table.All() {
			e = c.retain(e)
			if e != nil && !visit(e) {
				return
			}
		}
	}
}

// Close empties the cache and makes later calls fail with [ErrClosed], or
// miss. Values that are not retained are finalized before it returns, unless
// another goroutine has already begun to; the others are finalized as they are
// released. Close may be repeated, and always returns nil.
func (c *Cache[K, V]) Close() error {
	s := c.lock()
	defer s.unlock()
	c.follower.Follow(false)
	s.clear(Closed)
	return nil
}

func (c *Cache[K, V]) closed() bool { return c.shard.table.Closed() }
