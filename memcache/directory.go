package memcache

import (
	"runtime"
	"sync/atomic"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/expiry"
	"github.com/larder/larder/memcache/internal/policy"
)

// A directory leads from a key to its shard, and decides how many shards there are
// and how they divide the limits.
//
// A cache starts with one shard, which gives the best hit ratio for the least
// memory. It is split when writers crowd at a lock. It is merged again when it
// has few entries left, or when it has to go over its limits, which only a sole
// shard can do.
type directory[K comparable, V any] struct {
	current atomic.Pointer[shardSet[K, V]]
	*common[K, V]
	budget budget.Budget
}

const (
	maxShards          = 256
	shardsPerProcessor = 4
	// minShardEntries keeps the shards' policies from drifting far apart.
	minShardEntries = 256
)

func (d *directory[K, V]) init(common *common[K, V], limit budget.Limit) {
	d.common = common
	d.budget.SetLimit(limit)
	set := d.newShards(1)
	d.current.Store(set)
	set.unlock()
}

// of returns the shard that has the given hash, unlocked. It may be replaced at any
// moment, but its table then stays as it was.
func (d *directory[K, V]) of(hash uint32) *shard[K, V] { return d.current.Load().of(hash) }

// mayHave reports, without a lock, whether key has an entry. That may have expired.
func (d *directory[K, V]) mayHave(key K) bool {
	hash := d.hasher.Sum(key)
	return d.of(hash).table.Find(key, hash) != nil
}

func (d *directory[K, V]) closed() bool { return d.current.Load().closed }

// lock locks the shard that has the given hash, and returns it.
func (d *directory[K, V]) lock(hash uint32) *shard[K, V] {
	for {
		s := d.current.Load().of(hash)
		if !s.mu.TryLock() {
			s.awaitLock()
		}
		if !s.replaced {
			s.crowd.noteLock()
			return s
		}
		s.mu.Unlock()
	}
}

// lockAll locks every shard, in order, and returns them.
func (d *directory[K, V]) lockAll() *shardSet[K, V] {
	for {
		set := d.current.Load()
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

// newShards returns n empty shards, locked, and makes them the budget's accounts.
func (d *directory[K, V]) newShards(n int) *shardSet[K, V] {
	set := &shardSet[K, V]{shards: make([]shard[K, V], n), owner: d}
	accounts := make([]*budget.Account, n)
	for i := range set.shards {
		s := &set.shards[i]
		s.mu.Lock()
		s.common, s.set, s.neighbour = d.common, set, i
		s.table.Clear()
		s.policy.Reset(&d.monitor, &s.account, i, n)
		s.schedule.Init(expirer(s))
		accounts[i] = &s.account
	}
	d.budget.Open(accounts...)
	return set
}

// replaceShards puts set in the place of old, and hands over all but the entries.
// Both are locked, and only set stays so.
func (d *directory[K, V]) replaceShards(old, set *shardSet[K, V]) {
	first := &set.shards[0]
	for s := range old.all() {
		first.evictions += s.evictions
		first.expirations += s.expirations
		for key, held := range s.keys.held {
			set.of(d.hasher.Sum(key)).keys.put(key, held)
		}
		s.replaced = true
	}
	d.current.Store(set)
	for s := range old.all() {
		first.chores.takeFrom(&s.chores)
		s.mu.Unlock()
	}
	first.chores.adjust = false // that was asked of the old set
}

// reshard moves the entries of old, which is locked, to n new shards. It returns
// those, locked, and leaves it to the caller to make them fit the limits.
func (d *directory[K, V]) reshard(old *shardSet[K, V], n int) *shardSet[K, V] {
	set := d.newShards(n)
	var policies []*policy.Policy
	for s := range old.all() {
		policies = append(policies, &s.policy)
		s.schedule.Clear()
	}
	policy.Move(policies, func(hash uint32) *policy.Policy { return &set.of(hash).policy })
	now := expiry.Now()
	for e := range old.entries() {
		s := set.of(e.Hash)
		s.table.Insert(e)
		s.account.Charge(e.Cost)
		s.schedule.Add(e, now)
	}
	for s := range set.all() {
		s.crowd.rest(s.table.Len())
		s.policy.Trim()
	}
	d.budget.Rebalance()
	d.replaceShards(old, set)
	return set
}

// merged is reshard to one shard, unless there is only one.
func (d *directory[K, V]) merged(set *shardSet[K, V]) *shardSet[K, V] {
	if len(set.shards) == 1 {
		return set
	}
	return d.reshard(set, 1)
}

// adjust splits a cache whose writers crowd, or merges one that has
// become small. The caller holds no lock.
func (d *directory[K, V]) adjust(from *shardSet[K, V]) {
	set := d.lockAll()
	defer func() { set.unlock() }()
	if set != from {
		return // another caller was first
	}
	entries, _ := d.budget.Total()
	if entries < len(set.shards)*minShardEntries/4 {
		set = d.merged(set)
		return
	}
	n := shardsFor(entries)
	if n >= 2*len(set.shards) && !set.shards[0].account.Over() {
		var maxCost int64
		for e := range set.entries() {
			maxCost = max(maxCost, e.Cost)
		}
		n = min(n, d.budget.MaxAccounts(maxCost))
		if n >= 2*len(set.shards) {
			set = d.fit(d.reshard(set, n))
			return
		}
	}
	for s := range set.all() {
		s.crowd.rest(s.table.Len())
	}
}

// shardsFor returns how many shards suit a crowded cache of so many entries.
func shardsFor(entries int) int {
	return min(entries/minShardEntries, shardsPerProcessor*runtime.GOMAXPROCS(0), maxShards)
}
