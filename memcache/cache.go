package memcache

import (
	"cmp"
	"math/bits"
	"runtime"

	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/keyhash"
	"github.com/larder/larder/memcache/internal/pressure"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/tally"
)

// A Cache maps keys to values in memory, within limits. It is safe for
// concurrent use. Make one with [New].
//
// As with a built-in map, a key of interface type must hold a comparable value.
type Cache[K comparable, V any] struct {
	lives        lives[K, V]
	cost         func(K, V) int64 // may be nil
	overwrites   bool             // sets may overwrite entries in place
	alwaysFollow bool             // Options.FollowMemory
	follower     *pressure.Follower
	shards       directory[K, V]
	common[K, V]
	refreshes refreshes[K]
}

// cacheLine covers the pairs of lines that x86 fetches, and Apple's long ones.
const cacheLine = 128

// New returns an empty cache. It fails only if a setting is negative, or if both
// TTL and TTLFunc are set.
func New[K comparable, V any](opts Options[K, V]) (*Cache[K, V], error) {
	if err := opts.check(); err != nil {
		return nil, opError("New", err)
	}
	limit := budget.Limit{Cost: opts.MaxCost, Entries: opts.MaxEntries}
	processors := processorsFor(limit)
	c := &Cache[K, V]{
		cost:         opts.Cost,
		alwaysFollow: opts.FollowMemory,
	}
	c.hasher, c.tally, c.log = keyhash.New[K](), tally.New(processors), warn.New(opts.Logger)
	c.refs.init(processors, c.tally, c.shards.released)
	c.lives.init(&opts)
	c.finalizer.init(opts.Finalize, processors, c.log)
	c.overwrites = entry.CanOverwrite[V]() && !c.finalizer.countsOwners()
	c.loads.Retain, c.loads.Release, c.loads.Log = c.refs.retain, c.refs.release, c.log
	c.monitor.Init(c.tally)
	c.shards.init(&c.common, limit)
	c.follower = pressure.NewFollower(memoryTarget[K, V]{&c.shards})
	c.follower.Follow(c.followsMemory(limit))
	return c, nil
}

// processorsFor returns how many processors get memory of their own: a power of
// two, and few for a tiny cache.
func processorsFor(limit budget.Limit) int {
	n := min(runtime.GOMAXPROCS(0), maxStripes)
	for _, limit := range []int64{int64(limit.Entries), limit.Cost} {
		if limit > 0 {
			n = int(min(int64(n), limit/8+1))
		}
	}
	return 1 << bits.Len(uint(n-1))
}

// Get returns key's value and whether there is one. It does not retain the
// value, which may therefore be finalized at any moment: where Finalize frees
// or reuses values, use [Cache.GetAndRetain].
func (c *Cache[K, V]) Get(key K) (V, bool) { return c.get(key, nil) }

// get is Get that also stores the entry, if it is given a place for it.
func (c *Cache[K, V]) get(key K, found **entry.Entry[K, V]) (V, bool) {
	hash := c.hasher.Sum(key)
	s := c.shards.of(hash)
	e := s.table.Find(key, hash)
	if e != nil && e.Deadline() != nil && !c.lives.use(e.Deadline()) {
		// Only the lock settles a race with whoever moves the deadline.
		s, e = c.shards.lockAndFind(key, hash)
		s.unlock()
	}
	if e == nil {
		s.recordMiss(hash)
		var zero V
		return zero, false
	}
	p := proc.Pin()
	c.tally.AddPinned(p, tally.Hit)
	proc.Unpin()
	// This is recordHit, spelled out: it is too long to be inlined, and would pin again.
	if age := e.RecordHit(c.monitor.Now()); age != 0 {
		c.monitor.Hit(p, &e.Header, hash, age)
	}
	if found != nil {
		*found = e
	}
	return e.Value(), true
}

// GetAndRetain returns a reference to key's value, or [ErrNotFound]. Until the
// reference is released, the value is neither evicted nor finalized.
func (c *Cache[K, V]) GetAndRetain(key K) (Ref[V], error) {
	if ref, e := c.lookup(key); e != nil {
		return ref, nil
	}
	return Ref[V]{}, withKey("GetAndRetain", key, cmp.Or(c.checkUse(key), ErrNotFound))
}

// checkUse says why an operation on key cannot go ahead, if it cannot.
func (c *Cache[K, V]) checkUse(key K) error {
	if c.shards.closed() {
		return ErrClosed
	}
	return checkKey(key)
}
