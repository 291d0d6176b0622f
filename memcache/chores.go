package memcache

// chores is the work that comes up under a shard's lock and has to wait until that
// is given up, because it calls the user's code or takes other locks.
type chores[K comparable, V any] struct {
	finalize []finalization[K, V] // in the order in which the values left
	adjust   bool                 // the number of shards may be wrong
	farOver  bool                 // retained entries hold the cache far above its limits
}

func (c *chores[K, V]) none() bool { return len(c.finalize) == 0 && !c.adjust && !c.farOver }

// takeFrom moves other's chores to the end of c's.
func (c *chores[K, V]) takeFrom(other *chores[K, V]) {
	if other == c || other.none() {
		return
	}
	c.finalize = append(c.finalize, other.finalize...)
	c.adjust, c.farOver = c.adjust || other.adjust, c.farOver || other.farOver
	*other = chores[K, V]{}
}

// take empties c and returns what it had. A few finalizations are copied to room, so
// that c keeps its memory and a steady flow of evictions allocates nothing.
func (c *chores[K, V]) take(room []finalization[K, V]) chores[K, V] {
	own, adjust, farOver := c.finalize, c.adjust, c.farOver
	*c = chores[K, V]{}
	if len(own) > cap(room) {
		return chores[K, V]{own, adjust, farOver}
	}
	room = append(room, own...)
	clear(own)
	c.finalize = own[:0]
	return chores[K, V]{room, adjust, farOver}
}

// do does chores that came up in set. The caller holds no lock.
func (set *shardSet[K, V]) do(c chores[K, V]) {
	d := set.owner
	d.finalizer.callAll(c.finalize)
	if c.farOver && d.refs.ticketed.Load() {
		d.log.Once("memcache: retained entries hold the cache far above its limit; is every Ref released?", nil)
	}
	if c.adjust {
		d.adjust(set)
	}
}
