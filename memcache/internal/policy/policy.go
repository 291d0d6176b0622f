// Package policy chooses which entry a cache evicts.
//
//	zone := p.Admit(e, roomy)
//	for full() {
//		victim, from := p.Victim()
//		p.Evicted(victim, from)
//	}
//	p.Push(e, zone)
//
// It joins the two FIFO queues of S3-FIFO to the admission test of LIRS:
//
//   - A new key waits on the cold queue, and is evicted at its end unless it was
//     hit. So keys that are used once pass through without harming the rest.
//   - The hot queue is a CLOCK: at its end an entry pays one hit for another
//     round, or is evicted.
//   - An evicted key that is set again goes straight to the hot queue if it came
//     back sooner than the next hot victim has lain unused. So a loop that is
//     larger than the cache keeps a stable part of itself.
//   - The cold queue's share follows the queue whose latest victims come back.
//
// Where cost is the binding limit, each of these weighs an entry by its cost
// relative to the mean, which favours hits for each unit of cost.
//
// A hit only calls [entry.Entry.RecordHit] with the time of the [Clock].
// Everything else happens under the cache's lock.
package policy

import (
	"github.com/larder/larder/memcache/internal/entry"
	"github.com/larder/larder/memcache/internal/racy"
)

// A Policy is not safe for concurrent use. Call [Policy.Reset] before its first use.
type Policy[K comparable, V any] struct {
	clock      *Clock
	admissions int // since the clock last moved

	cold, hot queue[K, V]
	coldShare float64 // of the weight on both queues
	young     uint32  // the first cold position whose hits have not been discounted
	perCost   float64 // 1 / the mean cost, or zero if costs do not matter

	history                 history
	coldVictims, hotVictims victimClock
}

// Gains are in points of mean hit ratio over the traces in docs/hit-ratios.svg.
const (
	startColdShare, minColdShare, maxColdShare = 0.05, 0.01, 0.9 // adapting gains 0.2

	// Hits in the first sixth of the cold queue are one burst of use, which says
	// little about the future. Discounting them gains 0.1.
	youngPart = 6
	// Ghosts for each entry. Each costs 8 bytes, and the third gains 0.1.
	historyDepth = 3
	// A returning key must beat the next hot victim by this factor. It is
	// neutral on the traces and gains 0.3 where popularity is steady.
	returnMargin = 1.5

	// An entry this light skips the test of the cold queue, which gains 3 with
	// unequal costs. None counts as lighter than minWeight, so that the hot
	// queue keeps turning.
	lightWeight, minWeight = 0.4, 0.125
	// The hot queue turns at most this far for one victim, whatever readers do.
	maxSweep = 4096
)

// A Clock moves 32 ticks while a cacheful of new keys is admitted. Being that
// coarse, it leaves a hot entry's cache line unwritten most of the time. Four
// times finer gains no hits.
type Clock struct{ tick entry.Tick }

// Now returns the time. It needs no lock.
func (c *Clock) Now() entry.Tick { return racy.Load(&c.tick) }

// A victimClock moves 32 steps while one queue gives a cacheful of victims.
type victimClock struct {
	victims int
	now     uint8
}

// latestVictims is about the last tenth of a cacheful, in steps of a victimClock.
const latestVictims = 3

// Reset forgets all entries and all that has been learned. The policy moves clock.
func (p *Policy[K, V]) Reset(clock *Clock) {
	*p = Policy[K, V]{clock: clock, coldShare: startColdShare}
	p.cold.zone, p.hot.zone = entry.Cold, entry.Hot
}

// Len returns the number of queued entries.
func (p *Policy[K, V]) Len() int { return p.cold.len + p.hot.len }

// Has reports whether e is queued where its Place says.
func (p *Policy[K, V]) Has(e *entry.Entry[K, V]) bool {
	q := p.queueOf(e.Place)
	return q != nil && *q.at(e.Place.Detail()) == e
}

// Cost returns the sum of the queued entries' costs, modulo 2⁶⁴.
func (p *Policy[K, V]) Cost() uint64 { return p.cold.cost + p.hot.cost }

// Weigh sets the inverse of the mean cost, or zero to ignore costs.
func (p *Policy[K, V]) Weigh(entriesPerCost float64) { p.perCost = entriesPerCost }

// Prefetch overlaps the cache misses of admitting hash and of evicting the
// likeliest victim, whose hash it returns. With the table's prefetch, it makes
// an evicting set among 300,000 entries 15 to 35% faster.
func (p *Policy[K, V]) Prefetch(hash uint32) (victim uint32) {
	p.history.prefetch(hash)
	if p.cold.len == 0 {
		return hash
	}
	victim = p.cold.front().Hash
	p.history.prefetch(victim)
	return victim
}

// Admit chooses the zone for a new entry. While the cache is roomy, no entry has
// to prove itself.
func (p *Policy[K, V]) Admit(e *entry.Entry[K, V], roomy bool) entry.Place {
	p.admissions++
	if p.admissions > p.Len()/32 {
		p.admissions = 0
		racy.Store(&p.clock.tick, p.clock.tick+1)
	}
	now := p.clock.tick
	e.SetLastUse(now)
	g, returning := p.history.take(e.Hash)
	switch {
	case roomy:
		return entry.Hot
	case !returning:
		return entry.Cold
	}
	p.adapt(g)
	if p.hot.len > 0 {
		rival := p.nextHotVictim()
		if returnMargin*float64(now-g.lastUse)*p.weight(e) >= float64(now-rival.LastUse())*p.weight(rival) {
			return entry.Cold
		}
	}
	return entry.Hot
}

// Push queues e in the given zone.
func (p *Policy[K, V]) Push(e *entry.Entry[K, V], zone entry.Place) {
	q := p.queueOf(zone)
	q.push(e)
	if q != &p.cold {
		return
	}
	if p.young-q.head > q.tail-q.head {
		p.young = q.head
	}
	for ; int(q.tail-p.young) > q.len/youngPart; p.young++ {
		// Of the hits that an entry got while it was young, only a full count is kept, as one.
		if e := *q.at(p.young); e != nil && e.Hits() > 0 {
			e.SetHits(e.Hits() / entry.MaxHits)
		}
	}
}

// Remove takes e off its queue, if it is on one.
func (p *Policy[K, V]) Remove(e *entry.Entry[K, V]) {
	if q := p.queueOf(e.Place); q != nil {
		q.remove(e)
	}
}

// Replace gives old's position to e, if old is queued.
func (p *Policy[K, V]) Replace(old, e *entry.Entry[K, V]) {
	if q := p.queueOf(old.Place); q != nil {
		q.replace(old, e)
	}
}

// Victim takes the next entry to evict off its queue, and says which that was.
// The policy must not be empty.
func (p *Policy[K, V]) Victim() (e *entry.Entry[K, V], from entry.Place) {
	for p.hot.len == 0 || p.cold.len > 0 && p.coldIsFull() {
		e := p.cold.pop()
		if e.Hits() == 0 && p.weight(e) >= lightWeight {
			return e, entry.Cold
		}
		e.SetHits(0)
		p.hot.push(e)
	}
	p.nextHotVictim()
	return p.hot.pop(), entry.Hot
}

// Evicted notes that a victim did leave the cache.
func (p *Policy[K, V]) Evicted(e *entry.Entry[K, V], from entry.Place) {
	c := &p.coldVictims
	if from == entry.Hot {
		c = &p.hotVictims
	}
	c.victims++
	if c.victims > p.Len()/32 {
		c.victims = 0
		c.now++
	}
	p.history.add(ghost{e.Hash, e.LastUse(), c.now, from == entry.Hot}, historyDepth*(p.Len()+1))
}

// queueOf returns nil for a place that is on neither queue.
func (p *Policy[K, V]) queueOf(at entry.Place) *queue[K, V] {
	switch at.Zone() {
	case entry.Cold:
		return &p.cold
	case entry.Hot:
		return &p.hot
	}
	return nil
}

func (p *Policy[K, V]) weight(e *entry.Entry[K, V]) float64 {
	if p.perCost == 0 {
		return 1
	}
	return max(float64(e.Cost)*p.perCost, minWeight)
}

// adapt gives one entry's room to the queue that g's key came from, if a
// slightly longer queue would have kept it.
func (p *Policy[K, V]) adapt(g ghost) {
	now, step := p.coldVictims.now, 1.0
	if g.wasHot {
		now, step = p.hotVictims.now, -1
	}
	if now-g.evicted <= latestVictims {
		p.coldShare = min(max(p.coldShare+step/float64(p.Len()+1), minColdShare), maxColdShare)
	}
}

// nextHotVictim turns the hot queue until its front cannot pay for another round.
func (p *Policy[K, V]) nextHotVictim() *entry.Entry[K, V] {
	for range maxSweep {
		e := p.hot.front()
		// A round costs the entry's weight in hits, rounded at random, but the
		// same way for as long as the entry stays where it is.
		dither := float64(uint32(e.Place)*0x9e3779b9+e.Hash) / (1 << 32)
		hits, price := e.Hits(), p.weight(e)+dither
		if price >= float64(hits+1) {
			return e
		}
		if price >= 1 {
			e.SetHits(hits - uint8(price))
		}
		p.hot.push(p.hot.pop())
	}
	return p.hot.front()
}

// coldIsFull counts the entry that needs room as a cold one.
func (p *Policy[K, V]) coldIsFull() bool {
	cold, hot := float64(p.cold.len), float64(p.hot.len)
	if p.perCost != 0 {
		cold, hot = float64(p.cold.cost)*p.perCost, float64(p.hot.cost)*p.perCost
	}
	return cold+1 > p.coldShare*(cold+hot)
}
