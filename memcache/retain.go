package memcache

import (
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/proc"
	"github.com/larder/larder/memcache/internal/racy"
	"github.com/larder/larder/memcache/internal/tally"
)

// lookup retains key's value, as a hit or a miss. The entry is nil for a miss.
//
// Counting references in the entry would make all readers of a hot key write
// to one cache line. So a reader prefers to put the entry in a slot of its own
// processor, like a hazard pointer, and counts only if that slot is taken.
//
//	retain:  fill the slot or raise the count;  back out if the entry is blocked
//	release: free the slot or lower the count;  tell the writer if it is blocked or parked
//	writer:  block, park or begin to overwrite; look at the count and the slots
//
// Each side writes before it reads, so at least one sees the other. The common
// case is one function because calls made it a sixth slower.
func (c *Cache[K, V]) lookup(key K) (Ref[V], *entry.Entry[K, V]) {
	hash := c.hasher.Sum(key)
	e := c.shards.of(hash).table.Find(key, hash)
	if e == nil || e.Deadline() != nil && !c.lives.use(e.Deadline()) {
		return c.lookupCounted(hash, e)
	}
	e.MarkSlotted()
	p := proc.Pin()
	if p >= len(c.refs.stripes) {
		proc.Unpin()
		return c.lookupCounted(hash, e)
	}
	s := &c.refs.stripes[p][hash%slotsPerStripe]
	g := s.generation.Load()
	if g%slotPhases != slotFree {
		proc.Unpin()
		return c.lookupCounted(hash, e)
	}
	racy.Store(&s.entry, e)
	s.generation.Store(g + slotHeld)
	if e.Blocked() {
		proc.Unpin()
		s.release(g)
		return c.lookupCounted(hash, e)
	}
	c.tally.AddPinned(p, tally.Hit)
	proc.Unpin()
	if age := e.RecordHit(c.monitor.Now()); age != 0 {
		c.monitor.Hit(p, &e.Header, hash, age)
	}
	return Ref[V]{e.Value(), s, g}, e
}

// lookupCounted ends a lookup that found e, or nil, and cannot use a slot.
func (c *Cache[K, V]) lookupCounted(hash uint32, e *entry.Entry[K, V]) (Ref[V], *entry.Entry[K, V]) {
	if e != nil {
		e = c.shards.retain(e)
	}
	if e == nil {
		c.shards.of(hash).recordMiss(hash)
		return Ref[V]{}, nil
	}
	c.recordHit(e)
	c.tally.Add(tally.Hit)
	return c.refs.ticketFor(e), e
}

// retain returns e or, if e has been replaced, its successor, with a counted
// reference. It returns nil if the key has gone.
func (d *directory[K, V]) retain(e *entry.Entry[K, V]) *entry.Entry[K, V] {
	d.refs.retain(e)
	if !e.Blocked() && alive(e) {
		return e
	}
	d.refs.release(e)
	s, e := d.lockAndFind(e.Key, e.Hash)
	defer s.unlock()
	if e == nil {
		return nil
	}
	return d.refs.retain(e)
}

// released is called when the last reference to a blocked or parked entry has gone.
func (d *directory[K, V]) released(e *entry.Entry[K, V]) {
	s := d.lock(e.Hash)
	defer s.unlock()
	s.released(e)
}
