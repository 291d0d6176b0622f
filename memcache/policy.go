package memcache

import "sync/atomic"

// A policy orders the entries that are not retained for eviction.
type policy[K comparable, V any] struct {
	clock *atomic.Uint32 // read by every hit, so it lives away from the rest
	ticks int            // admissions since the clock last moved

	cold, hot queue[K, V]
	coldShare float64 // of the entries on both queues
	young     uint32  // the cold position from which hits do not count yet

	history                 history
	coldVictims, hotVictims uint32
}

const (
	maxHits  = 3
	oneTick  = maxHits + 1
	maxSweep = 4096
)

func (p *policy[K, V]) reset(clock *atomic.Uint32) {
	*p = policy[K, V]{clock: clock, coldShare: 0.1}
	p.cold.zone, p.hot.zone = cold, hot
}

// touch records a hit at time now.
func (e *entry[K, V]) touch(now uint32) {
	if use := e.use.Load(); use != now|maxHits {
		e.use.Store(now | min(use&maxHits+1, maxHits))
	}
}

func (p *policy[K, V]) len() int { return p.cold.len + p.hot.len }

func (p *policy[K, V]) queueOf(at place) *queue[K, V] {
	switch at.zone() {
	case cold:
		return &p.cold
	case hot:
		return &p.hot
	}
	return nil
}

// admit chooses the queue for a new entry.
func (p *policy[K, V]) admit(e *entry[K, V], roomy bool) *queue[K, V] {
	if p.ticks++; p.ticks > p.len()/128 {
		p.ticks = 0
		p.clock.Add(oneTick)
	}
	g, returning := p.history.take(e.hash)
	if roomy {
		return &p.hot
	}
	if !returning {
		return &p.cold
	}
	p.adapt(g)
	if p.hot.len == 0 || int32(g.lastUse&^maxHits-p.nextHotVictim().use.Load()&^maxHits) > 0 {
		return &p.hot
	}
	return &p.cold
}

func (p *policy[K, V]) adapt(g ghost) {
	n := p.len() + 1
	victims, step := p.coldVictims, 1/float64(n)
	if g.place.zone() == hot {
		victims, step = p.hotVictims, -step
	}
	if int((victims-g.place.detail())&detailMask) <= n/10 {
		p.coldShare = min(max(p.coldShare+step, 0.01), 0.9)
	}
}

func (p *policy[K, V]) enqueue(q *queue[K, V], e *entry[K, V]) {
	q.push(e)
	if q != &p.cold {
		return
	}
	if int32(p.young-q.head) < 0 {
		p.young = q.head
	}
	for ; int(q.tail-p.young) > q.len/4+1; p.young++ {
		if e := *q.at(p.young); e != nil && e.use.Load()&maxHits != 0 {
			e.use.And(^uint32(maxHits))
		}
	}
}

func (p *policy[K, V]) nextHotVictim() *entry[K, V] {
	for range maxSweep {
		e := p.hot.front()
		use := e.use.Load()
		if use&maxHits == 0 {
			break
		}
		e.use.Store(use - 1)
		p.hot.push(p.hot.pop())
	}
	return p.hot.front()
}

// victim takes the next entry to evict off its queue. There must be one.
func (p *policy[K, V]) victim() (*entry[K, V], place) {
	for p.hot.len == 0 || float64(p.cold.len+1) > p.coldShare*float64(p.len()) && p.cold.len > 0 {
		e := p.cold.pop()
		use := e.use.Load()
		if use&maxHits == 0 {
			return e, cold
		}
		e.use.Store(use &^ maxHits)
		p.hot.push(e)
	}
	p.nextHotVictim()
	return p.hot.pop(), hot
}

func (p *policy[K, V]) evicted(e *entry[K, V], from place) {
	victims := &p.coldVictims
	if from == hot {
		victims = &p.hotVictims
	}
	*victims++
	p.history.add(ghost{e.hash, e.use.Load(), from | place(*victims&detailMask)}, 2*(p.len()+1))
}
