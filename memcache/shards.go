package memcache

import (
	"iter"
	"runtime"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
)

// A shardSet divides the keys among shards by their hashes. It never changes: the
// cache is split, merged, emptied or closed by replacing it, in one step, under
// all its locks.
//
// A cache starts with one shard, which gives the best hit ratio for the least
// memory. It is split when writers contend for a lock. It is merged again when it
// has few entries left, or when it has to go over its limits, which only a sole
// shard can do.
type shardSet[K comparable, V any] struct {
	shards []shard[K, V]
	closed bool
}

const (
	maxShards          = 256
	shardsPerProcessor = 4
	// minShardEntries keeps the shards' policies from drifting far apart.
	minShardEntries = 256
)

func (set *shardSet[K, V]) of(hash uint32) *shard[K, V] {
	if len(set.shards) == 1 {
		return &set.shards[0]
	}
	// The table uses the hash's high and low bits as they are, so mix it first.
	return &set.shards[uint64(hash*0x9e3779b1)*uint64(len(set.shards))>>32]
}

func (set *shardSet[K, V]) all() iter.Seq[*shard[K, V]] {
	return func(yield func(*shard[K, V]) bool) {
		for i := range set.shards {
			if !yield(&set.shards[i]) {
				return
			}
		}
	}
}

// entries yields the entries of every table. It needs no lock.
func (set *shardSet[K, V]) entries() iter.Seq[*entry.Entry[K, V]] {
	return func(yield func(*entry.Entry[K, V]) bool) {
		for s := range set.all() {
			for e := range s.table.All() {
				if !yield(e) {
					return
				}
			}
		}
	}
}

// lock locks the shard that has the given hash, and returns it.
func (c *Cache[K, V]) lock(hash uint32) *shard[K, V] {
	for {
		s := c.shards.Load().of(hash)
		s.lock()
		if !s.replaced {
			return s
		}
		s.mu.Unlock()
	}
}

// lockAll locks every shard, in order, and returns them.
func (c *Cache[K, V]) lockAll() *shardSet[K, V] {
	for {
		set := c.shards.Load()
		first := &set.shards[0]
		first.mu.Lock()
		if !first.replaced {
			for i := 1; i < len(set.shards); i++ {
				set.shards[i].mu.Lock()
			}
			return set
		}
		first.mu.Unlock()
	}
}

// unlock undoes lockAll, and then does what was put off under any of the locks.
func (set *shardSet[K, V]) unlock() {
	first := &set.shards[0]
	for i := 1; i < len(set.shards); i++ {
		set.shards[i].unlockInto(&first.pending)
	}
	first.unlock()
}

// newShards returns n empty shards, locked, and makes them the budget's accounts.
func (c *Cache[K, V]) newShards(n int) *shardSet[K, V] {
	set := &shardSet[K, V]{shards: make([]shard[K, V], n)}
	accounts := make([]*budget.Account, n)
	for i := range set.shards {
		s := &set.shards[i]
		s.mu.Lock()
		s.cache, s.set, s.neighbour = c, set, i
		s.table.Clear()
		s.policy.Reset(&c.monitor, i, n)
		s.schedule.Init(expirer(s))
		accounts[i] = &s.account
	}
	c.budget.Open(accounts...)
	return set
}

// replaceShards puts set in the place of old, and hands over all but the entries.
// Both are locked, and only set stays so.
func (c *Cache[K, V]) replaceShards(old, set *shardSet[K, V]) {
	first := &set.shards[0]
	for s := range old.all() {
		first.evictions += s.evictions
		first.expirations += s.expirations
		for key, held := range s.keys.held {
			set.of(c.hasher.Sum(key)).keys.put(key, held)
		}
		s.replaced = true
	}
	c.shards.Store(set)
	for s := range old.all() {
		first.pending = append(first.pending, s.pending...)
		s.pending = nil
		s.mu.Unlock()
	}
}

// reshard moves the entries of old, which is locked, to n new shards. It returns
// those, locked, and leaves it to the caller to make them fit the limits.
func (c *Cache[K, V]) reshard(old *shardSet[K, V], n int) *shardSet[K, V] {
	set := c.newShards(n)
	var policies []*policy.Policy[K, V]
	for s := range old.all() {
		policies = append(policies, &s.policy)
		s.schedule.Clear()
	}
	policy.Move(policies, func(hash uint32) *policy.Policy[K, V] { return &set.of(hash).policy })
	now := expiry.Now()
	for e := range old.entries() {
		s := set.of(e.Hash)
		s.table.Insert(e)
		s.account.Charge(e.Cost)
		s.schedule.Add(e, now)
	}
	for s := range set.all() {
		s.contention.rest(s.table.Len())
		s.policy.Trim()
	}
	c.budget.Rebalance()
	c.replaceShards(old, set)
	return set
}

// merged is reshard to one shard, unless there is only one.
func (c *Cache[K, V]) merged(set *shardSet[K, V]) *shardSet[K, V] {
	if len(set.shards) == 1 {
		return set
	}
	return c.reshard(set, 1)
}

// adjustShards splits a cache whose writers contend, or merges one that has
// become small. The caller holds no lock.
func (c *Cache[K, V]) adjustShards(from *shardSet[K, V]) {
	set := c.lockAll()
	defer func() { set.unlock() }()
	if set != from {
		return // another caller was first
	}
	entries, _ := c.budget.Total()
	if entries < len(set.shards)*minShardEntries/4 {
		set = c.merged(set)
		return
	}
	n := shardsFor(entries)
	if n >= 2*len(set.shards) && !set.shards[0].account.Over() {
		var maxCost int64
		for e := range set.entries() {
			maxCost = max(maxCost, e.Cost)
		}
		n = min(n, c.budget.MaxAccounts(maxCost))
		if n >= 2*len(set.shards) {
			set = c.fit(c.reshard(set, n))
			return
		}
	}
	for s := range set.all() {
		s.contention.rest(s.table.Len())
	}
}

// shardsFor returns how many shards suit a contended cache of so many entries.
func shardsFor(entries int) int {
	return min(entries/minShardEntries, shardsPerProcessor*runtime.GOMAXPROCS(0), maxShards)
}

// contention measures how often a shard's lock is found taken.
type contention struct {
	locks, waits int
}

// A shard is contended if one lock in contendedPart waits, over contendedWaits waits.
const contendedPart, contendedWaits = 32, 32

// note counts one taking of the lock, and reports whether the shard is contended.
func (c *contention) note(waited bool) bool {
	c.locks++
	if c.locks > contendedPart*contendedWaits {
		*c = contention{}
	}
	if !waited || c.locks < 0 {
		return false
	}
	c.waits++
	if c.waits < contendedWaits {
		return false
	}
	*c = contention{}
	return true
}

// rest ignores so many locks, which pays for a pass over as many entries.
func (c *contention) rest(locks int) { *c = contention{locks: -locks} }
