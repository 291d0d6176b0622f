package memcache

import "sync/atomic"

// A Ref is a reference that retains a value. It may be copied and passed
// between goroutines; all the copies are the same reference, to be released
// once. A Ref that is never released keeps its value in the cache for good.
type Ref[V any] struct {
	value      V
	holder     holder
	generation uint64
}

// A holder is a slot or a ticket, with its key type hidden.
type holder interface {
	// release reports false if generation has been released before.
	release(generation uint64) bool
}

// Value returns the retained value, or the zero value for a zero Ref. After
// Release it returns the same value, which may have been finalized by then.
func (r Ref[V]) Value() V { return r.value }

// Release gives the reference up. If it was the last one to a value that has
// left the cache, or that no longer fits, the value is finalized before Release
// returns. Releasing again changes nothing and returns [ErrNotFound].
func (r Ref[V]) Release() error {
	if r.holder == nil {
		return errZeroRef
	}
	if !r.holder.release(r.generation) {
		return errReleased
	}
	return nil
}

// lookupCounted ends a lookup that found e, or nil, and cannot use a slot.
func (c *Cache[K, V]) lookupCounted(e *entry[K, V]) (Ref[V], bool) {
	if e != nil {
		e = c.retain(e)
	}
	if e == nil {
		c.tally.add(miss)
		return Ref[V]{}, false
	}
	e.touch(c.clock.now())
	c.tally.add(hit)
	return c.countedRef(e), true
}

// retain returns e or, if e has been replaced, its successor, with a counted
// reference. It returns nil if the key has gone.
func (c *Cache[K, V]) retain(e *entry[K, V]) *entry[K, V] {
	if e.counted().state.Load()&closing == 0 && !c.expired(e) {
		return e
	}
	c.uncount(e)
	c.mu.Lock()
	defer c.unlock()
	if e = c.findLocked(e.key, e.hash); e == nil {
		return nil
	}
	return e.counted()
}

// counted adds a reference to e's count and returns e.
func (e *entry[K, V]) counted() *entry[K, V] {
	if e.state.Add(oneRef) >= tooManyRefs {
		e.state.Or(leaked)
	}
	return e
}

func (c *Cache[K, V]) uncount(e *entry[K, V]) {
	if e.state.Add(^uint32(oneRef-1))&(closing|parked) != 0 {
		c.settle(e)
	}
}

// A ticket stands for one counted reference at a time. Its generation moves on
// at each release, which tells a stale Ref from the ticket's next holder.
type ticket[K comparable, V any] struct {
	generation atomic.Uint64
	entry      *entry[K, V]
	cache      *Cache[K, V]
}

// countedRef takes over a counted reference to e.
func (c *Cache[K, V]) countedRef(e *entry[K, V]) Ref[V] {
	t, ok := c.tickets.Get().(*ticket[K, V])
	if !ok {
		t = &ticket[K, V]{cache: c}
	}
	t.entry = e
	return Ref[V]{e.load(), t, t.generation.Load()}
}

func (t *ticket[K, V]) release(generation uint64) bool {
	if !t.generation.CompareAndSwap(generation, generation+1) {
		return false
	}
	e := t.entry
	t.entry = nil
	t.cache.tickets.Put(t)
	t.cache.uncount(e)
	return true
}

func (c *Cache[K, V]) retained(e *entry[K, V]) bool {
	state := e.state.Load()
	return state >= leaked || state&slotted != 0 && c.inSlot(e)
}

// settle does what was put off because e was retained. If it still is, the
// other holder will come here in turn.
func (c *Cache[K, V]) settle(e *entry[K, V]) {
	if c.retained(e) {
		return
	}
	c.mu.Lock()
	defer c.unlock()
	switch e.place.zone() {
	case gone:
		c.finishLocked(e)
	case aside:
		if !c.retained(e) {
			c.enqueueLocked(e, &c.policy.hot) // it has just been in use
			c.makeRoomLocked()
		}
	}
}
