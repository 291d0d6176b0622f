package memcache

import (
	"sync/atomic"

	"github.com/larder/larder/internal/flight"
	"github.com/larder/larder/internal/warn"
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/keyhash"
	"github.com/larder/larder/memcache/internal/policy"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/tally"
)

// common has the parts of a cache that belong to no one shard. Each is safe for
// concurrent use, and any lock that it has is taken after the shards'.
type common[K comparable, V any] struct {
	hasher    keyhash.Hasher[K]
	tally     tally.Tally
	refs      references[K, V]
	finalizer finalizer[K, V]
	log       *warn.Logger
	computes  atomic.Bool // Compute has been used; set under all the locks
	loading   atomic.Bool // set before the first load begins
	loads     flight.Group[K, *entry.Entry[K, V]]
	absences  absences[K]
	monitor   policy.Monitor
}

// recordHit tells the policy that e was read.
func (c *common[K, V]) recordHit(e *entry.Entry[K, V]) {
	if age := e.RecordHit(c.monitor.Now()); age != 0 {
		c.monitor.Hit(proc.ID(), &e.Header, e.Hash, age)
	}
}

// written follows each write of a key, even one that changes no entry, and makes
// the loads that began before it count for nothing. The caller holds the lock of the
// key's shard.
func (c *common[K, V]) written(key K) {
	c.absences.forget(key)
	c.loads.Detach(key)
}

// expectLoads has writes look for loads from now on.
func (c *common[K, V]) expectLoads() {
	if !c.loading.Load() {
		c.loading.Store(true)
	}
}
