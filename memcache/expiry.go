package memcache

import (
	"cmp"
	"container/heap"
	"math"
	"sync/atomic"
	"time"
	"weak"
)

// A deadline is the time at which an entry expires.
type deadline[K comparable, V any] struct {
	at    atomic.Int64 // since Cache.epoch; written under Cache.mu
	entry *entry[K, V] // nil unless it is on the heap
	index int
}

// newTimedEntry allocates an entry together with its deadline.
func newTimedEntry[K comparable, V any]() *entry[K, V] {
	both := new(struct {
		entry    entry[K, V]
		deadline deadline[K, V]
	})
	both.entry.deadline.Store(&both.deadline)
	return &both.entry
}

// expiry keeps the deadlines in order, and a timer set for the earliest.
type expiry[K comparable, V any] struct {
	heap   deadlineHeap[K, V]
	timer  *time.Timer
	wakeAt int64 // zero if the timer is not set
}

const (
	// The timer expires this many entries at a time, and then lets writers in.
	expiryBatch = 256
	// It sleeps at least this long, so that a stream of deadlines is not a
	// stream of wake-ups. Readers do not depend on it.
	expiryPause = time.Millisecond
)

// SetTTL makes key expire ttl from now, or never if ttl is zero, until it is
// next set. It returns [ErrNotFound] if key is not in the cache.
func (c *Cache[K, V]) SetTTL(key K, ttl time.Duration) error {
	if err := checkNotNegative("the TTL", ttl); err != nil {
		return withKey("SetTTL", key, err)
	}
	hash := c.hasher.Sum(key)
	c.mu.Lock()
	defer c.unlock()
	e := c.findLocked(key, hash)
	if e == nil {
		return withKey("SetTTL", key, cmp.Or(c.checkUse(key), ErrNotFound))
	}
	e.fix()
	c.scheduleLocked(e, ttl)
	return nil
}

func (c *Cache[K, V]) now() int64 { return int64(time.Since(c.epoch)) }

// timed is inlined, which spares a hit the call to expired.
func (e *entry[K, V]) timed() bool { return e.deadline.Load() != nil }

func (c *Cache[K, V]) expired(e *entry[K, V]) bool {
	d := e.deadline.Load()
	return d != nil && c.passed(d)
}

func (c *Cache[K, V]) passed(d *deadline[K, V]) bool { return d.at.Load() <= c.now() }

// scheduleLocked makes e expire after ttl, or never if that is zero.
func (c *Cache[K, V]) scheduleLocked(e *entry[K, V], ttl time.Duration) {
	d := e.deadline.Load()
	if ttl == 0 {
		if d != nil {
			c.expiry.cancel(e)
			e.deadline.Store(nil)
		}
		return
	}
	now := c.now()
	at := now + min(int64(ttl), math.MaxInt64-now)
	if d == nil {
		d = new(deadline[K, V])
		e.deadline.Store(d) // a reader that finds it passed asks again under the lock
	}
	d.at.Store(at)
	if d.entry == nil {
		d.entry = e
		heap.Push(&c.expiry.heap, d)
	} else {
		heap.Fix(&c.expiry.heap, d.index)
	}
	c.wakeLocked(at, now)
}

// wakeLocked has the timer fire no later than at.
func (c *Cache[K, V]) wakeLocked(at, now int64) {
	x := &c.expiry
	if x.wakeAt != 0 && x.wakeAt <= at {
		return
	}
	x.wakeAt = at
	if x.timer != nil {
		x.timer.Reset(time.Duration(at - now))
		return
	}
	self := weak.Make(c) // the timer must not keep a dropped cache alive
	x.timer = time.AfterFunc(time.Duration(at-now), func() {
		if c := self.Value(); c != nil {
			for c.expireBatch() {
			}
		}
	})
}

// expireBatch is the timer's work. It reports whether more may be due.
func (c *Cache[K, V]) expireBatch() bool {
	c.mu.Lock()
	defer c.unlock()
	c.expiry.wakeAt = 0
	more := c.expireLocked(expiryBatch)
	if len(c.expiry.heap) > 0 {
		// Set even if there is more, in case Finalize holds this goroutine up.
		now := c.now()
		c.wakeLocked(max(c.expiry.heap[0].at.Load(), now+int64(expiryPause)), now)
	}
	return more
}

// expireLocked removes up to n expired entries and reports whether there were n.
func (c *Cache[K, V]) expireLocked(n int) bool {
	for range n {
		if len(c.expiry.heap) == 0 || !c.passed(c.expiry.heap[0]) {
			return false
		}
		c.removeLocked(c.expiry.heap[0].entry, Expired)
	}
	return true
}

func (x *expiry[K, V]) cancel(e *entry[K, V]) {
	if d := e.deadline.Load(); d != nil && d.entry != nil {
		heap.Remove(&x.heap, d.index)
	}
}

// reset forgets all deadlines.
func (x *expiry[K, V]) reset() {
	for _, d := range x.heap {
		d.entry = nil
	}
	if x.timer != nil {
		x.timer.Stop()
	}
	*x = expiry[K, V]{}
}

type deadlineHeap[K comparable, V any] []*deadline[K, V]

func (h deadlineHeap[K, V]) Len() int           { return len(h) }
func (h deadlineHeap[K, V]) Less(i, j int) bool { return h[i].at.Load() < h[j].at.Load() }

func (h deadlineHeap[K, V]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *deadlineHeap[K, V]) Push(x any) {
	d := x.(*deadline[K, V])
	d.index = len(*h)
	*h = append(*h, d)
}

func (h *deadlineHeap[K, V]) Pop() any {
	last := len(*h) - 1
	d := (*h)[last]
	(*h)[last], d.entry = nil, nil
	*h = (*h)[:last]
	return d
}
