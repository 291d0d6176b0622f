package memcache

import "github.com/larder/larder/memcache/internal/racy"

// A policy chooses what to evict. It joins the two FIFO queues of S3-FIFO to the
// admission test of LIRS:
//
//   - A new key waits on the cold queue, and is evicted at its end unless it was
//     hit. So keys that are used once pass through without harming the rest.
//   - The hot queue is a clock: at its end an entry pays one hit for another
//     round, or is evicted.
//   - A victim that is asked for again goes straight to the hot queue if it came
//     back sooner than the next hot victim has lain unused. So a loop that is
//     larger than the cache keeps a stable part of itself.
//   - The cold queue's share follows the queue whose latest victims come back.
//
// Where cost is the binding limit, each of these weighs an entry by its cost
// relative to the mean, which favours hits for each unit of cost.
//
// A hit writes only to its entry, and not even there while the key is in heavy
// use. Everything else happens under Cache.mu.
type policy[K comparable, V any] struct {
	clock      *clock
	admissions int // since the clock last moved

	cold, hot queue[K, V]
	coldShare float64 // of the weight on both queues
	young     uint32  // the first cold position whose hits are still in doubt
	perCost   float64 // 1 / the mean cost, or zero if costs do not matter

	history                 history
	coldVictims, hotVictims victimClock
}

// Gains are in points of mean hit ratio over the traces in docs/hit-ratios.svg.
const (
	maxHits = 3

	startColdShare, minColdShare, maxColdShare = 0.05, 0.01, 0.9 // adapting gains 0.2

	// Hits in the first sixth of the cold queue are one burst of use, which says
	// little about the future. Discounting them gains 0.1.
	youngPart = 6
	// Ghosts for each entry. Each costs 8 bytes, and the third gains 0.1.
	historyDepth = 3
	// A returning victim must beat the next hot one by this factor. It is
	// neutral on the traces and gains 0.3 where popularity is steady.
	returnMargin = 1.5

	// An entry this light skips the test of the cold queue, which gains 3 with
	// unequal costs. None counts as lighter than minWeight, so that the hot
	// queue keeps turning.
	lightWeight, minWeight = 0.4, 0.125
	// The hot queue turns at most this far for one victim, whatever readers do.
	maxSweep = 4096
)

// A tick is a time by the policy's clock. It wraps, so compare only ages.
type tick uint16

// A clock moves 32 ticks while a cacheful of new keys is admitted. Being that
// coarse, it leaves a hot entry's cache line unwritten most of the time. Four
// times finer gains no hits.
type clock struct{ t tick }

func (c *clock) now() tick { return racy.Load(&c.t) }

// A victimClock moves 32 steps while one queue gives a cacheful of victims.
type victimClock struct {
	victims int
	now     uint8
}

// latestVictims is about the last tenth of a cacheful, in steps of a victimClock.
const latestVictims = 3

// touch records a hit.
func (e *entry[K, V]) touch(now tick) {
	if hits := racy.Load(&e.hits); hits < maxHits || racy.Load(&e.lastUse) != now {
		racy.Store(&e.hits, min(hits+1, maxHits))
		racy.Store(&e.lastUse, now)
	}
}

func (p *policy[K, V]) reset(clock *clock) {
	*p = policy[K, V]{clock: clock, coldShare: startColdShare}
	p.cold.zone, p.hot.zone = cold, hot
}

func (p *policy[K, V]) len() int { return p.cold.len + p.hot.len }

// queueOf returns nil for a place that is on neither queue.
func (p *policy[K, V]) queueOf(at place) *queue[K, V] {
	switch at.zone() {
	case cold:
		return &p.cold
	case hot:
		return &p.hot
	}
	return nil
}

func (p *policy[K, V]) weight(e *entry[K, V]) float64 {
	if p.perCost == 0 {
		return 1
	}
	return max(float64(e.cost)*p.perCost, minWeight)
}

// admit chooses the queue for a new entry. While the cache is roomy, nothing
// has to prove itself.
func (p *policy[K, V]) admit(e *entry[K, V], roomy bool) *queue[K, V] {
	if p.admissions++; p.admissions > p.len()/32 {
		p.admissions = 0
		racy.Store(&p.clock.t, p.clock.t+1)
	}
	now := p.clock.t
	e.lastUse = now
	g, returning := p.history.take(e.hash)
	switch {
	case roomy:
		return &p.hot
	case !returning:
		return &p.cold
	}
	p.adapt(g)
	if p.hot.len > 0 {
		rival := p.nextHotVictim()
		if returnMargin*float64(now-g.lastUse)*p.weight(e) >= float64(now-racy.Load(&rival.lastUse))*p.weight(rival) {
			return &p.cold
		}
	}
	return &p.hot
}

// adapt gives one entry's room to the queue that g's key came from, if a
// slightly longer queue would have kept it.
func (p *policy[K, V]) adapt(g ghost) {
	now, step := p.coldVictims.now, 1.0
	if g.wasHot {
		now, step = p.hotVictims.now, -1
	}
	if now-g.left <= latestVictims {
		p.coldShare = min(max(p.coldShare+step/float64(p.len()+1), minColdShare), maxColdShare)
	}
}

func (p *policy[K, V]) enqueue(q *queue[K, V], e *entry[K, V]) {
	q.push(e)
	if q != &p.cold {
		return
	}
	if p.young-q.head > q.tail-q.head {
		p.young = q.head
	}
	for ; int(q.tail-p.young) > q.len/youngPart; p.young++ {
		// Only a full count is evidence enough to outlast youth.
		if e := *q.at(p.young); e != nil {
			if hits := racy.Load(&e.hits); hits > 0 {
				racy.Store(&e.hits, hits/maxHits)
			}
		}
	}
}

// nextHotVictim turns the hot queue until its front cannot pay for another round.
func (p *policy[K, V]) nextHotVictim() *entry[K, V] {
	for range maxSweep {
		e := p.hot.front()
		// A round costs the entry's weight in hits, rounded at random, but the
		// same way for as long as the entry stays where it is.
		dither := float64(uint32(e.place)*0x9e3779b9+e.hash) / (1 << 32)
		hits, price := racy.Load(&e.hits), p.weight(e)+dither
		if price >= float64(hits+1) {
			return e
		}
		if price >= 1 {
			racy.Store(&e.hits, hits-uint8(price))
		}
		p.hot.push(p.hot.pop())
	}
	return p.hot.front()
}

// coldIsFull counts the entry that needs room as a cold one.
func (p *policy[K, V]) coldIsFull() bool {
	cold, hot := float64(p.cold.len), float64(p.hot.len)
	if p.perCost != 0 {
		cold, hot = float64(p.cold.cost)*p.perCost, float64(p.hot.cost)*p.perCost
	}
	return cold+1 > p.coldShare*(cold+hot)
}

// victim takes the next entry to evict off its queue. There must be one.
func (p *policy[K, V]) victim() (e *entry[K, V], wasHot bool) {
	for p.hot.len == 0 || p.cold.len > 0 && p.coldIsFull() {
		e := p.cold.pop()
		if racy.Load(&e.hits) == 0 && p.weight(e) >= lightWeight {
			return e, false
		}
		racy.Store(&e.hits, 0)
		p.hot.push(e)
	}
	p.nextHotVictim()
	return p.hot.pop(), true
}

// remember notes that a victim was evicted.
func (p *policy[K, V]) remember(e *entry[K, V], wasHot bool) {
	c := &p.coldVictims
	if wasHot {
		c = &p.hotVictims
	}
	if c.victims++; c.victims > p.len()/32 {
		c.victims = 0
		c.now++
	}
	p.history.add(ghost{e.hash, racy.Load(&e.lastUse), c.now, wasHot}, historyDepth*(p.len()+1))
}
