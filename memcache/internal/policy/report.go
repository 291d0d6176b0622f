package policy

import (
	"cmp"

	"github.com/larder/larder/memcache/internal/budget"
	"github.com/larder/larder/memcache/internal/entry"
)

// This file has what a policy tells its monitor.

// arrivals sums up the latest admissions, so that the monitor hears of them only
// once in each tick.
type arrivals struct {
	keys     int
	cost     int64
	progress int // ticksPerCache for each admission
	perTick  int // the progress that makes a tick
	ticks    int // those that the clock has yet to move
}

func (p *Policy) reportArrivals() {
	a := &p.arrivals
	p.monitor.count(a.keys, max(a.cost, 0))
	a.keys, a.cost, a.perTick = 0, 0, max(p.Len(), smallCache)
	a.ticks = min(a.ticks+a.progress/a.perTick, coarseStep)
	a.progress %= a.perTick
	if p.parts > 0 && a.ticks >= p.monitor.step() && p.monitor.advance(a.ticks) {
		a.ticks = 0
	}
}

// reportSize tells the monitor how much the cache holds when it has to evict.
func (p *Policy) reportSize() {
	p.evictions = min(p.Len()/8+4, 1024)
	p.perCost = p.account.EntriesPerCost()
	limit := p.account.Binding()
	s := size{entries: p.Len() * p.parts, capacity: int64(cmp.Or(limit.Entries, budget.MaxEntries))}
	if p.perCost != 0 {
		s.capacity, s.byCost = limit.Cost, true
	}
	switch {
	case s.entries < 2:
		p.monitor.Stop()
	case !p.monitor.resize(s):
		p.monitor.start(s, p.survey(nil), p.cold.len*p.parts)
	}
}

// Missed notes a miss of a key that the monitor samples. It needs no lock.
func (p *Policy) Missed(hash uint32) {
	inLRU := dropped
	if g, ok := p.history.peek(hash); ok {
		inLRU = p.monitor.inLRU(ageOf(g.lastUse(), p.monitor.Now()))
	}
	p.monitor.missed(hash, inLRU)
}

// Removed notes that e has left for a reason other than eviction, as it would have
// left an LRU cache.
func (p *Policy) Removed(e *entry.Header) { p.monitor.uncount(e.Cost, e.LastUse()) }

// RemovedAbsent is Removed for a key that may have been evicted before.
func (p *Policy) RemovedAbsent(hash uint32) {
	if p.history.has(hash) {
		g := p.history.take(hash)
		meanCost := p.Cost() / uint64(p.Len()+1)
		p.monitor.uncount(int64(meanCost), g.lastUse())
	}
}

// A survey looks at about so many entries.
const surveySize = 512

// surveyed is what a survey finds of one entry.
type surveyed struct {
	cost int64
	age  entry.Tick
	hits uint8
}

// survey appends an even sample of the queued entries to found.
func (p *Policy) survey(found []surveyed) []surveyed {
	now := p.monitor.Now()
	note := func(e *entry.Header) {
		if e != nil {
			found = append(found, surveyed{e.Cost, ageOf(e.LastUse(), now), e.Hits()})
		}
	}
	stride := uint32(p.Len()/surveySize+1) | 1 // odd, lest two alternating kinds of key hide one
	for _, q := range []*queue{&p.cold, &p.hot} {
		for i := uint32(0); i < q.tail-q.head; i += stride {
			note(*q.at(q.head + i))
		}
	}
	for node := uint32(1); node <= p.recent.nodes; node += stride {
		note(*p.recent.at(node))
	}
	return found
}
