// Package policy chooses which entry a cache evicts.
//
//	zone := p.Admit(e, policy.Set)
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
// A hit calls [entry.Header.RecordHit] with the monitor's time, and then [Monitor.Hit]
// if that time is new to the entry. A miss of a sampled key calls [Policy.Missed].
// Everything else happens under the cache's lock.
package policy

import (
	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
)

// A Policy is not safe for concurrent use. Call [Policy.Reset] before its first use.
type Policy struct {
	// Each exchange of an entry writes these, so they lie together.
	arrivals                arrivals
	evictions               int    // until the monitor is next told the cache's size
	young                   uint32 // the first cold position whose hits have not been discounted
	coldVictims, hotVictims victimClock
	ghosts                  uint64 // how many the history has been given
	cold, hot               queue

	coldShare float64 // of the weight on both queues
	perCost   float64 // 1 / the mean cost, or zero if costs do not matter
	recency
	recent calendar

	monitor *Monitor
	account *budget.Account // to which the caller charges the entries
	// A cache may be divided among several policies. The first then speaks for
	// them all to the monitor: its parts is their number, and the others' is zero.
	parts   int
	history history
}

// Gains are in points of mean hit ratio over the traces in docs/hit-ratios.svg.
const (
	startColdShare, minColdShare, maxColdShare = 0.03, 0.02, 0.9 // adapting gains 0.2
	// While the cold queue is this far over its share, new keys go straight to the hot
	// one. Keys that return do so from roomMargin.
	refillMargin, roomMargin = 0.125, 0.02

	// Hits in the first sixth of the cold queue are one burst of use, which says
	// little about the future. Discounting them gains 0.1.
	youngPart = 6
	// Ghosts for each entry. Each costs 8 bytes, and the third gains 0.1.
	historyDepth = 3
	// A returning key must beat the next hot victim by this factor. It is
	// neutral on the traces and gains 0.3 where popularity is steady.
	returnMargin = 1.4

	// An entry this light skips the test of the cold queue, which gains 3 with
	// unequal costs. None counts as lighter than minWeight, so that the hot
	// queue keeps turning.
	lightWeight, minWeight = 0.4, 0.125
	// The hot queue turns at most this far for one victim, whatever readers do.
	maxSweep = 4096
)

// A victimClock moves 32 steps while one queue gives a cacheful of victims.
type victimClock struct {
	victims int32
	now     uint8
}

// latestVictims is about the last tenth of a cacheful, in steps of a victimClock.
const latestVictims = 3

// Reset forgets all entries and all that has been learned. The policy is the
// given one of those, parts in all, that share the monitor and the cache's keys.
func (p *Policy) Reset(monitor *Monitor, account *budget.Account, part, parts int) {
	*p = Policy{monitor: monitor, account: account, coldShare: startColdShare}
	p.cold.zone, p.hot.zone = entry.Cold, entry.Hot
	if part == 0 {
		p.parts = parts
	}
}

// Len returns the number of queued entries.
func (p *Policy) Len() int { return p.cold.len + p.hot.len + p.recent.len }

// Has reports whether e is queued where its Place says.
func (p *Policy) Has(e *entry.Header) bool {
	if e.Place.Zone() == entry.Recent {
		return *p.recent.at(e.Place.Detail()) == e
	}
	q := p.queueOf(e.Place)
	return q != nil && *q.at(e.Place.Detail()) == e
}

// Cost returns the sum of the queued entries' costs, modulo 2⁶⁴.
func (p *Policy) Cost() uint64 { return p.cold.cost + p.hot.cost + p.recent.cost }

// Push queues e in the given zone.
func (p *Policy) Push(e *entry.Header, zone entry.Place) {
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
	if p.asLRU {
		p.young = q.tail // every hit counts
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
func (p *Policy) Remove(e *entry.Header) {
	if q := p.queueOf(e.Place); q != nil {
		q.remove(e)
	} else if e.Place.Zone() == entry.Recent {
		p.recent.remove(e)
	}
}

// Replace gives old's position to e, if old is queued.
func (p *Policy) Replace(old, e *entry.Header) {
	if q := p.queueOf(old.Place); q != nil {
		q.replace(old, e)
	} else if old.Place.Zone() == entry.Recent {
		p.recent.replace(old, e)
	}
}

// Victim takes the next entry to evict off its queue, and says which that was.
// The policy must not be empty.
func (p *Policy) Victim() (e *entry.Header, from entry.Place) {
	if p.parts > 0 {
		p.evictions--
		if p.evictions <= 0 {
			p.reportSize()
		}
	}
	if v := verdict(p.monitor.verdict.Load()); v != p.verdict {
		p.follow(v)
	}
	switch {
	case p.share == 1 && p.hot.len == 0 && (p.asLRU || p.Len() >= smallCache):
		p.asLRU = true
		return p.leastRecent(), entry.Recent
	case p.share > 0 || p.recent.len > 0:
		if e := p.recentVictim(); e != nil {
			return e, entry.Recent
		}
	}
	return p.queuedVictim()
}

// queuedVictim is Victim for the two queues alone.
func (p *Policy) queuedVictim() (e *entry.Header, from entry.Place) {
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
func (p *Policy) Evicted(e *entry.Header, from entry.Place) {
	if p.blindShare != 1 { // or the queues are not in use, and a ghost would be wasted
		p.remember(e, from)
	}
}

func (p *Policy) remember(e *entry.Header, from entry.Place) {
	c := &p.coldVictims
	if from == entry.Hot {
		c = &p.hotVictims
	}
	c.victims++
	if int(c.victims) > p.Len()/32 {
		c.victims = 0
		c.now++
	}
	p.addGhost(newGhost(e.Hash, e.LastUse(), c.now, from == entry.Hot))
}

func (p *Policy) addGhost(g ghost) {
	if p.ghosts%fitEvery == 0 {
		p.history.fit(p.historySize(), p.ghosts)
	}
	p.ghosts++
	bucketOf(p.history.buckets, g.hash()).put(g, p.ghosts%longLived == 0)
}

func (p *Policy) historySize() int { return historyDepth * (p.Len() + 1) }

// queueOf returns nil for a place that is on neither queue.
func (p *Policy) queueOf(at entry.Place) *queue {
	switch at.Zone() {
	case entry.Cold:
		return &p.cold
	case entry.Hot:
		return &p.hot
	}
	return nil
}

func (p *Policy) weight(e *entry.Header) float64 {
	if p.perCost == 0 {
		return 1
	}
	return max(float64(e.Cost)*p.perCost, minWeight)
}

// weightOf returns the weight of several entries.
func (p *Policy) weightOf(entries int, cost uint64) float64 {
	if p.perCost == 0 {
		return float64(entries)
	}
	return float64(cost) * p.perCost
}

// nextHotVictim turns the hot queue until its front cannot pay for another round.
func (p *Policy) nextHotVictim() *entry.Header {
	for range maxSweep {
		e := p.hot.front()
		hits, price := e.Hits(), uint8(1)
		if p.perCost != 0 {
			price = p.priceOfRound(e)
		}
		if price > hits {
			return e
		}
		e.SetHits(hits - price)
		p.hot.push(p.hot.pop())
		p.hot.prefetch(4)
	}
	return p.hot.front()
}

// priceOfRound returns e's weight in hits. It is rounded at random, but the same way
// for as long as e stays where it is.
func (p *Policy) priceOfRound(e *entry.Header) uint8 {
	dither := float64(uint32(e.Place)*0x9e3779b9+e.Hash) / (1 << 32)
	return uint8(min(p.weight(e)+dither, entry.MaxHits+1))
}

// coldIsFull counts the entry that needs room as a cold one.
func (p *Policy) coldIsFull() bool {
	cold, hot := p.weightOf(p.cold.len, p.cold.cost), p.weightOf(p.hot.len, p.hot.cost)
	return cold+1 > p.coldShare*(cold+hot)
}
