package flight

import (
	"hash/maphash"
	"math/bits"
	"runtime"
	"sync"
	"sync/atomic"
)

// A table holds the calls that later callers may join. It is sharded so that
// loads of different keys seldom meet at a lock.
type table[K comparable, V any] struct {
	seed   maphash.Seed
	shards []shard[K, V] // a power of two

	slowKeys slowKeys
}

const maxShards = 256

type shard[K comparable, V any] struct {
	count atomic.Int32 // of the calls, so that a write with no load takes no lock

	mu    sync.Mutex
	first *Call[K, V]       // as a rule the only one, which spares the map
	rest  map[K]*Call[K, V] // nil when empty, since a map never shrinks

	_ [32]byte // fills a cache line
}

func (t *table[K, V]) shardOf(key K) *shard[K, V] {
	return &t.shards[t.hash(key)&uint64(len(t.shards)-1)]
}

func (t *table[K, V]) hash(key K) uint64 { return maphash.Comparable(t.seed, key) }

// shardToAdd returns key's shard, and makes the table if this is the first load.
func (g *Group[K, V]) shardToAdd(key K) *shard[K, V] {
	if g.table.Load() == nil {
		n := min(1<<bits.Len(uint(4*runtime.GOMAXPROCS(0)-1)), maxShards)
		if g.Unsharded {
			n = 1
		}
		g.table.CompareAndSwap(nil, &table[K, V]{seed: maphash.MakeSeed(), shards: make([]shard[K, V], n)})
	}
	return g.table.Load().shardOf(key)
}

// busyShard returns key's shard, or nil if that has no calls.
func (g *Group[K, V]) busyShard(key K) *shard[K, V] {
	if t := g.table.Load(); t != nil {
		if s := t.shardOf(key); s.count.Load() > 0 {
			return s
		}
	}
	return nil
}

func (g *Group[K, V]) shards() []shard[K, V] {
	if t := g.table.Load(); t != nil {
		return t.shards
	}
	return nil
}

// Detach marks key's load, if any, as not to be kept. Its callers still get
// the result, and later callers start afresh.
func (g *Group[K, V]) Detach(key K) {
	s := g.busyShard(key)
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.findLocked(key); c != nil {
		s.detachLocked(c)
	}
}

// DetachAll detaches every load.
func (g *Group[K, V]) DetachAll() {
	shards := g.shards()
	for i := range shards {
		s := &shards[i]
		s.mu.Lock()
		if s.first != nil {
			s.detachLocked(s.first)
		}
		for _, c := range s.rest {
			s.detachLocked(c)
		}
		s.mu.Unlock()
	}
}

// Loading reports whether a caller of key would join a load that is under way.
func (g *Group[K, V]) Loading(key K) bool {
	s := g.busyShard(key)
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.findLocked(key) != nil
}

// Idle reports that there is no load to detach, which spares a write from
// building a key for [Group.Detach]. After the first load it reads every shard.
func (g *Group[K, V]) Idle() bool {
	shards := g.shards()
	for i := range shards {
		if shards[i].count.Load() > 0 {
			return false
		}
	}
	return true
}

func (s *shard[K, V]) findLocked(key K) *Call[K, V] {
	if s.first != nil && s.first.Key == key {
		return s.first
	}
	return s.rest[key]
}

func (s *shard[K, V]) addLocked(c *Call[K, V]) {
	s.count.Add(1)
	switch {
	case s.first == nil:
		s.first = c
	case s.rest == nil:
		s.rest = map[K]*Call[K, V]{c.Key: c}
	default:
		s.rest[c.Key] = c
	}
}

// detachLocked takes c out of the shard, unless that has been done.
func (s *shard[K, V]) detachLocked(c *Call[K, V]) {
	if c.Detached() {
		return
	}
	c.detached.Store(true)
	s.count.Add(-1)
	if s.first == c {
		s.first = nil
		return
	}
	delete(s.rest, c.Key)
	if len(s.rest) == 0 {
		s.rest = nil
	}
}

func (c *Call[K, V]) detach() {
	c.shard.mu.Lock()
	defer c.shard.mu.Unlock()
	c.shard.detachLocked(c)
}
