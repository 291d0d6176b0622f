package memcache

import (
	"iter"

	"github.com/larder/larder/memcache/internal/entry"
)

// A shardSet divides the keys among shards by their hashes. It never changes: the
// cache is split, merged, emptied or closed by replacing it, in one step, under
// all its locks.
type shardSet[K comparable, V any] struct {
	shards []shard[K, V]
	closed bool
	owner  *directory[K, V]
}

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

// unlock undoes lockAll, and then does the chores of all the shards.
func (set *shardSet[K, V]) unlock() {
	first := &set.shards[0]
	for i := 1; i < len(set.shards); i++ {
		set.shards[i].unlockInto(&first.chores)
	}
	first.unlock()
}
