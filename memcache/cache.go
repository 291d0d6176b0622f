package memcache

import (
	"cmp"
	"math/bits"
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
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
	shards       atomic.Pointer[shardSet[K, V]]
	tally        tally.Tally
	refs         references[K, V]
	lives        lives[K, V]
	cost         func(K, V) int64 // may be nil
	overwrites   bool             // sets may overwrite entries in place
	computes     atomic.Bool      // Compute has been used; set under all the locks
	alwaysFollow bool             // Options.FollowMemory
	follower     *pressure.Follower
	finalizer    finalizer[K, V]
	log          *warn.Logger
	loads        flight.Group[K, *entry.Entry[K, V]]
	absences     absences[K]

	monitor   policy.Monitor
	_         [cacheLine]byte
	budget    budget.Budget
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
		hasher:       keyhash.New[K](),
		tally:        tally.New(processors),
		cost:         opts.Cost,
		alwaysFollow: opts.FollowMemory,
		log:          warn.New(opts.Logger),
	}
	c.refs.init(processors, c.tally, c.released)
	c.lives.init(&opts)
	c.finalizer.init(opts.Finalize, processors, c.log)
	c.overwrites = entry.CanOverwrite[V]() && !c.finalizer.countsOwners()
	c.loads.Retain, c.loads.Release, c.loads.Log = c.refs.retain, c.refs.release, c.log
	c.monitor.Init(c.tally)
	c.budget.SetLimit(limit)
	set := c.newShards(1)
	c.shards.Store(set)
	set.unlock()
	c.follower = pressure.NewFollower(memoryTarget[K, V]{c})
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
	e := c.shards.Load().of(hash).table.Find(key, hash)
	if e != nil && e.Deadline() != nil && !c.lives.use(e.Deadline()) {
		// Only the lock settles a race with whoever moves the deadline.
		var s *shard[K, V]
		s, e = c.lockAndFind(key, hash)
		s.unlock()
	}
	if e == nil {
		c.recordMiss(hash)
		var zero V
		return zero, false
	}
	// This is recordHit, which is too long to be inlined.
	if age := e.RecordHit(c.monitor.Now()); age != 0 && c.monitor.Samples(hash) {
		c.monitor.Hit(hash, e.CostHint(), age)
	}
	c.tally.Add(tally.Hit)
	if found != nil {
		*found = e
	}
	return e.Value(), true
}

// recordHit tells the policy that e was read.
func (c *Cache[K, V]) recordHit(e *entry.Entry[K, V]) {
	if age := e.RecordHit(c.monitor.Now()); age != 0 && c.monitor.Samples(e.Hash) {
		c.monitor.Hit(e.Hash, e.CostHint(), age)
	}
}

// recordMiss counts a miss, and tells the policy.
func (c *Cache[K, V]) recordMiss(hash uint32) {
	c.tally.Add(tally.Miss)
	if c.monitor.Samples(hash) {
		c.monitor.Miss(hash)
	}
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
	if c.shards.Load().closed {
		return ErrClosed
	}
	return checkKey(key)
}
