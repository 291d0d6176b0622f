package memcache

import "github.com/larder/larder/memcache/internal/racy"

type tick uint16

type clock struct{ t tick }

func (c *clock) now() tick { return racy.Load(&c.t) }

// A policy orders the entries that are not retained for eviction.
type policy[K comparable, V any] struct {
	clock *clock // read by every hit, so it lives away from the rest
	ticks int    // admissions since the clock last moved

	cold, hot queue[K, V]
	coldShare float64 // of the entries on both queues
	young     uint32  // the cold position from which hits do not count yet

	history history
	victims [2]struct {
		n int
		t uint8
	}
}

const (
	maxHits  = 3
	maxSweep = 4096
)

func (p *policy[K, V]) reset(clock *clock) {
	*p = policy[K, V]{clock: clock, coldShare: 0.1}
	p.cold.zone, p.hot.zone = cold, hot
}

// touch records a hit at time now.
func (e *entry[K, V]) touch(now tick) {
	if hits := racy.Load(&e.hits); hits < maxHits || racy.Load(&e.lastUse) != now {
		racy.Store(&e.hits, min(hits+1, maxHits))
		racy.Store(&e.lastUse, now)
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
		racy.Store(&p.clock.t, p.clock.t+1)
	}
	now := p.clock.t
	e.lastUse = now
	g, returning := p.history.take(e.hash)
	if roomy {
		return &p.hot
	}
	if !returning {
		return &p.cold
	}
	p.adapt(g)
	if p.hot.len == 0 || now-g.lastUse < now-racy.Load(&p.nextHotVictim().lastUse) {
		return &p.hot
	}
	return &p.cold
}

func (p *policy[K, V]) adapt(g ghost) {
	n := p.len() + 1
	v, step := p.victims[0], 1/float64(n)
	if g.wasHot {
		v, step = p.victims[1], -step
	}
	if v.t-g.left <= 3 {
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
		if e := *q.at(p.young); e != nil && racy.Load(&e.hits) != 0 {
			racy.Store(&e.hits, 0)
		}
	}
}

func (p *policy[K, V]) nextHotVictim() *entry[K, V] {
	for range maxSweep {
		e := p.hot.front()
		hits := racy.Load(&e.hits)
		if hits == 0 {
			break
		}
		racy.Store(&e.hits, hits-1)
		p.hot.push(p.hot.pop())
	}
	return p.hot.front()
}

// victim takes the next entry to evict off its queue. There must be one.
func (p *policy[K, V]) victim() (*entry[K, V], place) {
	for p.hot.len == 0 || float64(p.cold.len+1) > p.coldShare*float64(p.len()) && p.cold.len > 0 {
		e := p.cold.pop()
		if racy.Load(&e.hits) == 0 {
			return e, cold
		}
		racy.Store(&e.hits, 0)
		p.hot.push(e)
	}
	p.nextHotVictim()
	return p.hot.pop(), hot
}

func (p *policy[K, V]) evicted(e *entry[K, V], from place) {
	v := &p.victims[0]
	if from == hot {
		v = &p.victims[1]
	}
	if v.n++; v.n > p.len()/32 {
		v.n = 0
		v.t++
	}
	p.history.add(ghost{e.hash, racy.Load(&e.lastUse), v.t, from == hot}, 2*(p.len()+1))
}
