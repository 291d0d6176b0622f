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
// That beats LRU where some keys are more popular than others, and loses badly where
// each key is written once and read soon after. So a share of the cache, from none
// to all, is kept by recency alone: the queues' victims move to a calendar, which
// evicts the least recently used. A [Monitor] sets that share.
//
// A hit calls [entry.Entry.RecordHit] with the monitor's time, and tells the monitor
// of a sample of the keys. Everything else happens under the cache's lock.
package policy

import "github.com/larder/larder/memcache/internal/entry"

// A Policy is not safe for concurrent use. Call [Policy.Reset] before its first use.
type Policy[K comparable, V any] struct {
	monitor *Monitor
	// A cache may be divided among several policies. The first then speaks for
	// them all to the monitor: its parts is their number, and the others' is zero.
	parts      int
	admissions int // in ticks times entries, since the clock last moved
	evictions  int // until the monitor is next told the cache's size

	cold, hot queue[K, V]
	coldShare float64 // of the weight on both queues
	young     uint32  // the first cold position whose hits have not been discounted
	perCost   float64 // 1 / the mean cost, or zero if costs do not matter

	recent     calendar[K, V]
	draining   bool    // the calendar is over its share
	blindShare float64 // for recency during this run of blind sets; zero outside one
	blindRun   blindRun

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

// A victimClock moves 32 steps while one queue gives a cacheful of victims.
type victimClock struct {
	victims int
	now     uint8
}

// latestVictims is about the last tenth of a cacheful, in steps of a victimClock.
const latestVictims = 3

// Reset forgets all entries and all that has been learned. The policy is the
// given one of those, parts in all, that share the monitor and the cache's keys.
func (p *Policy[K, V]) Reset(monitor *Monitor, part, parts int) {
	*p = Policy[K, V]{monitor: monitor, coldShare: startColdShare}
	p.cold.zone, p.hot.zone = entry.Cold, entry.Hot
	if part == 0 {
		p.parts = parts
	}
}

// Len returns the number of queued entries.
func (p *Policy[K, V]) Len() int { return p.cold.len + p.hot.len + p.recent.len }

// Has reports whether e is queued where its Place says.
func (p *Policy[K, V]) Has(e *entry.Entry[K, V]) bool {
	if e.Place.Zone() == entry.Recent {
		return *p.recent.at(e.Place.Detail()) == e
	}
	q := p.queueOf(e.Place)
	return q != nil && *q.at(e.Place.Detail()) == e
}

// Cost returns the sum of the queued entries' costs, modulo 2⁶⁴.
func (p *Policy[K, V]) Cost() uint64 { return p.cold.cost + p.hot.cost + p.recent.cost }

// Weigh sets the inverse of the mean cost, against which entries are weighed, or
// zero to ignore costs.
func (p *Policy[K, V]) Weigh(entriesPerCost float64) { p.perCost = entriesPerCost }

// Prefetch overlaps the cache misses of admitting hash and of evicting the
// likeliest victim, whose hash it returns. With the table's prefetch, it makes
// an evicting set among 300,000 entries 15 to 35% faster.
func (p *Policy[K, V]) Prefetch(hash uint32) (victim uint32) {
	p.history.prefetch(hash)
	var e *entry.Entry[K, V]
	if p.recent.len > 0 {
		e = p.recent.front()
	} else if p.cold.len > 0 {
		e = p.cold.front()
	}
	if e == nil {
		return hash
	}
	victim = e.Hash
	p.history.prefetch(victim)
	return victim
}

// Admit chooses the zone for a new entry. While the cache is roomy, no entry has
// to prove itself.
func (p *Policy[K, V]) Admit(e *entry.Entry[K, V], roomy bool) entry.Place {
	if p.parts > 0 {
		p.advanceClock()
	}
	now := p.monitor.Now()
	e.SetLastUse(now)
	if p.blindShare == 1 && p.recent.len > 0 {
		return entry.Recent // the queues are not in use
	}
	g, returning := p.history.take(e.Hash)
	switch {
	case roomy, p.refilling():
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

func (p *Policy[K, V]) advanceClock() {
	p.admissions += ticksPerCache
	n := max(p.Len(), smallCache)
	if p.admissions >= n*p.monitor.step() {
		p.monitor.advance(min(p.admissions/n, coarseStep))
		p.admissions %= n
	}
}

// Push queues e in the given zone.
func (p *Policy[K, V]) Push(e *entry.Entry[K, V], zone entry.Place) {
	if zone == entry.Recent {
		p.recent.advance(p.monitor.Now())
		p.recent.push(e)
		return
	}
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
	} else if e.Place.Zone() == entry.Recent {
		p.recent.remove(e)
	}
}

// Replace gives old's position to e, if old is queued.
func (p *Policy[K, V]) Replace(old, e *entry.Entry[K, V]) {
	if q := p.queueOf(old.Place); q != nil {
		q.replace(old, e)
	} else if old.Place.Zone() == entry.Recent {
		p.recent.replace(old, e)
	}
}

// Victim takes the next entry to evict off its queue, and says which that was.
// The policy must not be empty.
func (p *Policy[K, V]) Victim() (e *entry.Entry[K, V], from entry.Place) {
	if p.parts > 0 {
		p.evictions--
		if p.evictions <= 0 {
			p.reportSize()
		}
	}
	if p.recent.len > 0 || p.monitor.wantsRecency() || p.blindShare > 0 {
		if e := p.recentVictim(p.recentShare()); e != nil {
			return e, entry.Recent
		}
	}
	return p.queuedVictim()
}

// queuedVictim is Victim for the two queues alone.
func (p *Policy[K, V]) queuedVictim() (e *entry.Entry[K, V], from entry.Place) {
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
	if p.blindShare == 1 {
		return // the queues are not in use, so a ghost would be wasted
	}
	c := &p.coldVictims
	if from == entry.Hot {
		c = &p.hotVictims
	}
	c.victims++
	if c.victims > p.Len()/32 {
		c.victims = 0
		c.now++
	}
	p.history.add(ghost{e.Hash, e.LastUse(), c.now, from == entry.Hot}, p.historySize())
}

func (p *Policy[K, V]) historySize() int { return historyDepth * (p.Len() + 1) }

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

// weightOf returns the weight of several entries.
func (p *Policy[K, V]) weightOf(entries int, cost uint64) float64 {
	if p.perCost == 0 {
		return float64(entries)
	}
	return float64(cost) * p.perCost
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
	cold, hot := p.weightOf(p.cold.len, p.cold.cost), p.weightOf(p.hot.len, p.hot.cost)
	return cold+1 > p.coldShare*(cold+hot)
}
