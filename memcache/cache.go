package memcache

import (
	"cmp"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/keyhash"
)

// A Cache maps keys to values in memory, within limits. It is safe for
// concurrent use. Make one with [New].
//
// As with a built-in map, a key of interface type must hold a comparable value.
type Cache[K comparable, V any] struct {
	// Readers use these without a lock, and they seldom change.
	hasher     keyhash.Hasher[K]
	table      atomic.Pointer[table[K, V]]
	stripes    []*stripe[K, V]
	tally      tally
	clock      clock     // the policy's
	epoch      time.Time // deadlines count from here
	ttl        time.Duration
	mayPoint   bool
	overwrites bool // sets may overwrite entries in place
	finalize   func(K, V, Reason)
	log        *warn.Logger
	tickets    sync.Pool // of *ticket, for references that are counted in their entry

	_ [cacheLine]byte

	// mu orders all writes. It is taken before the lock in loads. Code that may
	// have retired an entry gives it up with unlock, which runs Finalize.
	mu          sync.Mutex
	_           [cacheLine]byte // so that those who spin on mu do not take its holder's data away
	used        usage           // by the entries that the limits apply to
	oversize    usage           // by those dearer than limit.cost
	limit       limit
	dearest     int64 // no entry costs more
	evictions   int64
	policy      policy[K, V]
	due         []finalization[K, V]
	owners      map[any]int // for each pointer value, the entries yet to be finalized
	expiry      expiry[K, V]
	memory      follower
	expirations int64

	loads flight.Group[K, *entry[K, V]]
}

// cacheLine covers the pairs of lines that x86 fetches, and Apple's long ones.
const cacheLine = 128

// New returns an empty cache. It fails only if a setting is negative.
func New[K comparable, V any](opts Options[K, V]) (*Cache[K, V], error) {
	if err := opts.check(); err != nil {
		return nil, opError("New", err)
	}
	c := &Cache[K, V]{
		hasher:   keyhash.New[K](),
		epoch:    time.Now(),
		ttl:      opts.TTL,
		mayPoint: mayPoint[V](),
		finalize: opts.Finalize,
		log:      warn.New(opts.Logger),
		limit:    limit{opts.MaxCost, opts.MaxEntries},
		memory:   follower{asked: opts.FollowMemory},
	}
	// Deadlines and the owners of pointers are kept under the lock.
	c.overwrites = canOverwrite[V]() && c.ttl == 0 && (c.finalize == nil || !c.mayPoint)
	c.table.Store(newTable[K, V](0))
	c.makeStripes()
	c.policy.reset(&c.clock)
	c.loads.Share, c.loads.Release, c.loads.Log = (*entry[K, V]).counted, c.uncount, c.log
	c.mu.Lock()
	defer c.mu.Unlock()
	c.followLocked()
	return c, nil
}

// Get returns key's value and whether there is one. It does not retain the
// value, which may therefore be finalized at any moment: where Finalize frees
// or reuses values, use [Cache.GetAndRetain].
func (c *Cache[K, V]) Get(key K) (V, bool) {
	hash := c.hasher.Sum(key)
	e := c.table.Load().find(key, hash)
	if e != nil && e.timed() && c.expired(e) {
		// Only the lock settles a race with SetTTL.
		c.mu.Lock()
		e = c.findLocked(key, hash)
		c.unlock()
	}
	if e == nil {
		c.tally.add(miss)
		var zero V
		return zero, false
	}
	e.touch(c.clock.now())
	c.tally.add(hit)
	return e.load(), true
}

// GetAndRetain returns a reference to key's value, or [ErrNotFound]. Until the
// reference is released, the value is neither evicted nor finalized.
func (c *Cache[K, V]) GetAndRetain(key K) (Ref[V], error) {
	if ref, ok := c.lookup(key); ok {
		return ref, nil
	}
	return Ref[V]{}, withKey("GetAndRetain", key, cmp.Or(c.checkUse(key), ErrNotFound))
}

// findLocked returns key's entry, or nil if there is none or it has expired.
func (c *Cache[K, V]) findLocked(key K, hash uint32) *entry[K, V] {
	e := c.table.Load().find(key, hash)
	if e != nil && c.expired(e) {
		c.removeLocked(e, Expired)
		return nil
	}
	return e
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
		visit := func(e *entry[K, V]) bool {
			defer c.uncount(e)
			return yield(e.key, e.load())
		}
		for e := range c.table.Load().all() {
			if e = c.retain(e); e != nil && !visit(e) {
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
	c.mu.Lock()
	defer c.unlock()
	c.clearLocked(Closed)
	return nil
}

func (c *Cache[K, V]) closed() bool { return c.table.Load().closed }
